//! From a raw delivery to an `Event`, its identity and its meaning.

use std::fmt;

use hookfold_schemas::{Delivery, Event, EventType, OrderEvent, OrderStatus, RawPosition, Reason};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{Provider, json};

/// Why a signed body is a dead letter. The message names the field, and quotes no personal detail.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {message}")]
pub struct Unreadable {
    pub reason: Reason,
    pub message: String,
}

/// A digest of an event's source, entity and identity, shaped as a version 8 UUID.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EventId(pub [u8; 16]);

#[derive(Debug, Clone, PartialEq)]
pub struct Normalised {
    pub id: EventId,
    /// Equal for deliveries that say the same thing, however they are spelled and whenever they were sent.
    pub meaning: [u8; 8],
    pub event: Event,
}

/// What a provider's module makes of a body. `normalise` fills in the fields that all events share.
pub(crate) struct Reading {
    /// The signed content that tells this event from the entity's others.
    pub identity: Vec<String>,
    pub meaning: [u8; 8],
    pub event: Event,
}

impl Reading {
    /// An event that reports `order.status`.
    pub(crate) fn order(identity: Vec<String>, order: OrderEvent, envelope: Event) -> Self {
        let kind = match order.status {
            Some(OrderStatus::Created) => EventType::ORDER_CREATED,
            Some(OrderStatus::Pending) => EventType::ORDER_PENDING,
            Some(OrderStatus::Expired) => EventType::ORDER_EXPIRED,
            Some(OrderStatus::Cancelled) => EventType::ORDER_CANCELLED,
            Some(OrderStatus::Failed) => EventType::ORDER_FAILED,
            Some(OrderStatus::Completed) => EventType::ORDER_COMPLETED,
            // The provider names events about refunds itself.
            Some(OrderStatus::Refunded | OrderStatus::Unknown) | None => &envelope.r#type,
        };
        let r#type = kind.to_owned();
        Self {
            identity,
            meaning: meaning(&order),
            event: Event { r#type, order: Some(order.into()), ..envelope },
        }
    }
}

pub(crate) fn meaning(payload: &impl Serialize) -> [u8; 8] {
    let bytes = postcard::to_io(payload, Vec::with_capacity(512)).expect("a payload is plain data");
    *Sha256::digest(bytes).first_chunk().expect("a digest has 32 bytes")
}

/// Reads a delivery. `Ok(None)` is a provider's ping.
pub fn normalise(delivery: &Delivery, raw: RawPosition) -> Result<Option<Normalised>, Unreadable> {
    let provider = Provider::named(delivery.provider).ok_or_else(|| Unreadable {
        reason: Reason::Unsupported,
        message: format!(
            "header `provider` is {}, which this release does not know",
            json::quote(delivery.provider)
        ),
    })?;
    let document = json::Document::new(delivery.body);
    document.check_depth()?;
    let Some(Reading { identity, meaning, mut event }) = (provider.read)(&document.root()?, delivery)? else {
        return Ok(None);
    };
    let parts = [delivery.source, &event.entity_id].into_iter().chain(identity.iter().map(String::as_str));
    let id = EventId::of(parts);
    event.event_id = id.to_string();
    event.source = delivery.source.to_owned();
    event.provider = provider.name.to_owned();
    event.received_at = delivery.received_at;
    event.raw = raw;
    event.warnings = document.into_warnings();
    Ok(Some(Normalised { id, meaning, event }))
}

/// The key that the ingress gives this delivery.
pub fn entity_key(delivery: &Delivery) -> String {
    match Provider::named(delivery.provider) {
        Some(provider) => {
            key_of(delivery.source, provider, json::Document::new(delivery.body).root().ok().as_ref())
        }
        None => hookfold_schemas::entity_key(delivery.source, ""),
    }
}

pub(crate) fn key_of(source: &str, provider: &Provider, root: Option<&json::Object>) -> String {
    let id = root.and_then(|root| (provider.entity_id)(root).ok());
    hookfold_schemas::entity_key(source, id.as_deref().unwrap_or_default())
}

impl EventId {
    fn of<'a>(parts: impl Iterator<Item = &'a str>) -> Self {
        let mut hasher = Sha256::new();
        for part in parts {
            hasher.update((part.len() as u32).to_be_bytes());
            hasher.update(part);
        }
        let mut id: [u8; 16] = *hasher.finalize().first_chunk().expect("a digest has 32 bytes");
        id[6] = id[6] & 0x0f | 0x80;
        id[8] = id[8] & 0x3f | 0x80;
        Self(id)
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = [b'-'; 36];
        for (dashes, group) in [0..4, 4..6, 6..8, 8..10, 10..16].into_iter().enumerate() {
            let place = &mut text[2 * group.start + dashes..2 * group.end + dashes];
            hex::encode_to_slice(&self.0[group], place).map_err(|_| fmt::Error)?;
        }
        f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}
