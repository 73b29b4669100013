//! GameSO: game top-up orders.

use hookfold_schemas::{Creator, Delivery, Event, Failure, Item, Money, OrderEvent, OrderStatus};

use crate::json::{Object, dates, read};
use crate::normalise::Reading;
use crate::signature::Scheme;
use crate::{Provider, Rejection, Unreadable};

const CURRENCY: &str = "THB";
const DELIVERY_HEADER: &str = "x-webhook-delivery";

pub(crate) const PROVIDER: Provider = Provider {
    name: "gameso",
    sample: include_str!("../fixtures/gameso/completed.json"),
    dev_secret: "dev-secret",
    default_currency: Some(CURRENCY),
    scheme: Scheme { label: Some("sha256"), ..Scheme::hex("x-webhook-signature") },
    other_headers: &["x-webhook-event", "x-webhook-timestamp", DELIVERY_HEADER],
    entity_id: |root| order_id(&root.get("data").object()?),
    read,
    acknowledge: |_| r#"{"received":true}"#.into(),
    refuse: Rejection::plain_reply,
};

fn order_id(data: &Object) -> Result<String, Unreadable> {
    data.get("order_number").required(read::id)
}

fn read(root: &Object, delivery: &Delivery) -> Result<Option<Reading>, Unreadable> {
    let kind = root.get("event").required(read::word)?;
    let status = match kind.as_str() {
        "order.completed" => OrderStatus::Completed,
        "order.failed" => OrderStatus::Failed,
        other => return Err(root.get("event").unsupported(other)),
    };
    let data = root.get("data").object()?;
    let entity_id = order_id(&data)?;
    let currency = delivery.currency.unwrap_or(CURRENCY);
    let money = |name| -> Result<_, Unreadable> {
        Ok(data.get(name).exact(read::amount)?.map(|amount| Money { amount, currency: currency.to_owned() }))
    };
    let order = OrderEvent {
        status: Some(status),
        provider_status: data.get("status").optional(read::word),
        merchant_ref: data.get("reference_id").optional_text(),
        customer_id: data.get("user_id").optional_text(),
        total: money("total_amount")?,
        subtotal: money("subtotal_amount")?,
        discount: money("discount_amount")?,
        failure: read_failure(&data),
        items: read_items(&data)?,
        server_id: data.get("server_id").optional_text(),
        character_id: data.get("character_id").optional_text(),
        source_type: data.get("source_type").optional_text(),
        created_by: data.get("created_by").optional_object().map(|creator| Creator {
            id: creator.get("id").optional_text(),
            name: creator.get("name").optional_text(),
        }),
        created_at: data.get("created_at").optional(dates::time),
        updated_at: data.get("updated_at").optional(dates::time),
        completed_at: data.get("completed_at").optional(dates::time),
        ..OrderEvent::default()
    };
    if status == OrderStatus::Completed && order.total.is_none() {
        return Err(data.get("total_amount").missing());
    }

    // A time that cannot be read still tells two events apart.
    let version = match order.updated_at {
        Some(time) => time.0.to_string(),
        None => data.get("updated_at").required(read::text).unwrap_or_default(),
    };
    let timestamp = root.get("timestamp").optional(dates::time);
    let envelope = Event {
        entity_id,
        occurred_at: order.updated_at.or(timestamp).unwrap_or(delivery.received_at),
        provider_timestamp: timestamp,
        delivery_id: delivery.header(DELIVERY_HEADER).map(|id| String::from_utf8_lossy(id).into_owned()),
        ..Event::default()
    };
    Ok(Some(Reading::order(vec![kind, version], order, envelope)))
}

fn read_items(data: &Object) -> Result<Vec<Item>, Unreadable> {
    let mut items = Vec::new();
    for line in data.get("items").elements().filter_map(|element| element.optional_object()) {
        let item = Item {
            sku: line.get("sku").optional_text(),
            quantity: line.get("quantity").optional(read::count),
            completed_quantity: line.get("completed_quantity").optional(read::count),
            failed_quantity: line.get("failed_quantity").optional(read::count),
            subtotal: line.get("subtotal_amount").exact(read::amount)?,
            discount: line.get("discount_amount").exact(read::amount)?,
            total: line.get("total_amount").exact(read::amount)?,
            status: line.get("status").optional(read::word),
            failure: read_failure(&line),
        };
        if item != Item::default() {
            items.push(item);
        }
    }
    Ok(items)
}

fn read_failure(owner: &Object) -> Option<Failure> {
    let code = owner.get("failure_code").optional_text();
    let message = owner.get("failure_message").optional_text();
    (code.is_some() || message.is_some()).then_some(Failure { code, message })
}
