//! What a processor will make of a body, as far as the body alone decides.

use hookfold_providers::{Source, normalise};
use hookfold_schemas::{Delivery, RawPosition, Timestamp};

/// Says if the body will become a dead letter or no event, and what its event will warn of.
pub fn preview(source: &Source, body: &[u8], now: Timestamp) -> Vec<String> {
    let delivery = Delivery {
        source: &source.name,
        provider: source.provider.name,
        received_at: now,
        signed_at: source.provider.signs_time().then_some(now),
        currency: source.currency.as_deref(),
        body,
        ..Delivery::default()
    };
    match normalise(&delivery, RawPosition::default()) {
        Ok(Some(normalised)) => normalised.event.warnings,
        Ok(None) => vec!["this body is a ping, and will become no event".to_owned()],
        Err(unreadable) => vec![format!("this body will become a dead letter, {unreadable}")],
    }
}
