//! From a raw delivery to an `Event` and its identity.

use hookfold_schemas::{Delivery, Event, RawPosition, Reason, Timestamp};

use crate::event_id::EventId;
use crate::reading::Reading;
use crate::{Provider, Unreadable, json};

#[derive(Debug, Clone, PartialEq)]
pub struct Normalised {
    pub id: EventId,
    /// The signed content from which `id` is made, which tells this event from the entity's others.
    pub identity: Vec<String>,
    pub event: Event,
    /// The time that the body gives a user's balance. The event may hold another, which differs between retries.
    pub stated_balance_time: Option<Timestamp>,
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
    let Some(Reading { identity, mut event, stated_balance_time }) =
        (provider.read)(&document.root()?, delivery)?
    else {
        return Ok(None);
    };
    let id = EventId::of(delivery.source, &event.entity_id, &identity);
    event.event_id = id.to_string();
    event.source = delivery.source.to_owned();
    event.provider = provider.name.to_owned();
    event.received_at = delivery.received_at;
    event.raw = raw;
    event.warnings = document.into_warnings();
    Ok(Some(Normalised { id, identity, event, stated_balance_time }))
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
