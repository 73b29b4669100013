//! The crypto on-ramp: a fiat payment that delivers a crypto asset.

use hookfold_schemas::{Crypto, Delivery, Event, Money, OrderEvent, OrderStatus};

use crate::json::{Object, read};
use crate::normalise::Reading;
use crate::signature::Scheme;
use crate::{Provider, Rejection, Unreadable};

pub(crate) const PROVIDER: Provider = Provider {
    name: "onramp",
    sample: include_str!("../fixtures/onramp/completed.json"),
    dev_secret: "dev-secret",
    default_currency: None,
    scheme: Scheme::hex("signature"),
    other_headers: &[],
    entity_id: order_id,
    read,
    acknowledge: |_| r#"{"ok":true}"#.into(),
    refuse: Rejection::plain_reply,
};

fn order_id(root: &Object) -> Result<String, Unreadable> {
    root.get("id").required(read::id)
}

fn read(root: &Object, delivery: &Delivery) -> Result<Option<Reading>, Unreadable> {
    let word = root.get("status").required(read::word)?;
    let status = match word.as_str() {
        "pending" => OrderStatus::Pending,
        "expired" => OrderStatus::Expired,
        "cancelled" => OrderStatus::Cancelled,
        "failed" => OrderStatus::Failed,
        "completed" => OrderStatus::Completed,
        other => return Err(root.get("status").unsupported(other)),
    };
    let entity_id = order_id(root)?;
    let completed = status == OrderStatus::Completed;
    let mut order = OrderEvent {
        status: Some(status),
        provider_status: Some(word.clone()),
        crypto: read_crypto(root, completed)?,
        ..OrderEvent::default()
    };
    match root.get("payment").exact_object()? {
        Some(payment) => {
            order.total = read_money(&payment, completed)?;
            order.payment_method = payment.get("payment_method").optional_text();
            order.payment_status = payment.get("status").optional(read::word);
        }
        None if completed => return Err(root.get("payment").missing()),
        None => {}
    }
    let identity = vec![word, order.payment_status.clone().unwrap_or_default()];
    let envelope = Event { entity_id, occurred_at: delivery.received_at, ..Event::default() };
    Ok(Some(Reading::order(identity, order, envelope)))
}

fn read_money(owner: &Object, required: bool) -> Result<Option<Money>, Unreadable> {
    match owner.get("amount").exact(read::amount)? {
        Some(amount) => Ok(Some(Money { amount, currency: owner.get("currency").required(read::code)? })),
        None if required => Err(owner.get("amount").missing()),
        None => Ok(None),
    }
}

fn read_crypto(root: &Object, required: bool) -> Result<Option<Crypto>, Unreadable> {
    let (amount, asset) = match read_money(root, required)? {
        Some(Money { amount, currency }) => (Some(amount), Some(currency)),
        None => (None, root.get("currency").optional(read::code)),
    };
    let crypto = Crypto {
        amount,
        asset,
        to_address: root.get("to_address").optional_text(),
        transaction_hash: root.get("transactionHash").optional_text(),
    };
    Ok((crypto != Crypto::default()).then_some(crypto))
}
