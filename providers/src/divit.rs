//! Divit: pay-later orders and their refunds.

use hookfold_schemas::{Amount, Delivery, Event, EventType, Money, OrderEvent, OrderStatus, Refund};

use crate::json::{Field, Object, read};
use crate::normalise::Reading;
use crate::signature::{Clock, Encoding, Scheme};
use crate::{Provider, Rejection, Unreadable};

pub(crate) const PROVIDER: Provider = Provider {
    name: "divit",
    sample: include_str!("../fixtures/divit/paid.json"),
    dev_secret: "dev-secret",
    default_currency: None,
    scheme: Scheme {
        label: Some("s1"),
        encoding: Encoding::Base64,
        clock: Some(Clock { millis_per_tick: 1000, separator: "." }),
        ..Scheme::hex("x-divit-signature")
    },
    other_headers: &[],
    entity_id: |root| order_id(&root.get("eventData").object()?),
    read,
    acknowledge: |_| "{}".into(),
    refuse: Rejection::plain_reply,
};

const PAID: i64 = 2001;
const REFUNDED: i64 = 2100;
const CANCELLED: i64 = 4000;
const EXPIRED: i64 = 4001;
const REFUND_CANCELLED: i64 = 4100;
const INSTALLED: i64 = 9000;

fn order_id(data: &Object) -> Result<String, Unreadable> {
    data.any(&["orderID", "OrderID"]).required(read::id)
}

fn read(root: &Object, delivery: &Delivery) -> Result<Option<Reading>, Unreadable> {
    let header = root.get("event").object()?;
    let code = header.get("eventId").required(read::count)?;
    let (status, refund_type) = match code {
        PAID => (Some(OrderStatus::Completed), ""),
        CANCELLED => (Some(OrderStatus::Cancelled), ""),
        EXPIRED => (Some(OrderStatus::Expired), ""),
        REFUNDED => (None, EventType::ORDER_REFUNDED),
        REFUND_CANCELLED => (None, EventType::ORDER_REFUND_CANCELLED),
        INSTALLED => return Ok(None),
        other => return Err(header.get("eventId").unsupported(&other.to_string())),
    };
    let data = root.get("eventData").object()?;
    let entity_id = order_id(&data)?;
    let (total_minor, total) = read_money(data.any(&["totalAmount", "OrderAmount"]), code == PAID)?.unzip();

    let mut identity = vec![code.to_string()];
    let refund = status.is_none().then(|| read_refund(&data, code == REFUNDED)).transpose()?;
    match &refund {
        Some(Refund { reference: Some(reference), .. }) => identity.push(reference.clone()),
        Some(Refund { amount: Some(money), .. }) => {
            identity.extend([money.amount.to_string(), money.currency.clone()])
        }
        _ => {}
    }
    let order = OrderEvent {
        status,
        refund,
        merchant_ref: data.any(&["partnerRef", "MerchantRef", "merchantRef"]).optional_text(),
        customer_id: data.get("customerID").optional_text(),
        total,
        total_minor,
        ..OrderEvent::default()
    };
    let envelope = Event {
        r#type: refund_type.to_owned(),
        entity_id,
        occurred_at: delivery.signed_at.unwrap_or(delivery.received_at),
        provider_event_id: Some(code.to_string()),
        description: header.get("eventDescription").optional_text(),
        ..Event::default()
    };
    Ok(Some(Reading::order(identity, order, envelope)))
}

fn read_refund(data: &Object, needs_amount: bool) -> Result<Refund, Unreadable> {
    Ok(Refund {
        reference: data.get("refundRef").optional(read::id),
        amount: read_money(data.get("refundAmount"), needs_amount)?.map(|(_, money)| money),
    })
}

/// The hundredths as sent, and their value.
fn read_money(field: Field, required: bool) -> Result<Option<(i64, Money)>, Unreadable> {
    let Some(money) = field.exact_object()? else {
        return if required { Err(field.missing()) } else { Ok(None) };
    };
    let currency = money.get("currency").required(read::code);
    match money.get("amount").exact(read::count)? {
        None if required => Err(money.get("amount").missing()),
        None => Ok(None),
        // An amount that was left unset is written as zero with no currency.
        Some(0) if !required && currency.is_err() => Ok(None),
        Some(hundredths) => {
            Ok(Some((hundredths, Money { amount: Amount::from_hundredths(hundredths), currency: currency? })))
        }
    }
}
