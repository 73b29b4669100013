//! What a processor will make of a body, as far as the body alone decides.

use hookfold_providers::{Catalogue, Explanation, NoEvent, Provider, Read, Source, SourceConfig, Unreadable};
use hookfold_schemas::{Delivery, RawPosition, Timestamp};

/// The result of reading one body offline.
pub struct Preview {
    pub explanation: Explanation,
    /// The key that the ingress would give it.
    pub key: String,
    pub outcome: Result<Read, Unreadable>,
}

/// A request, without its signature.
#[derive(Clone, Copy)]
pub struct Sample<'a> {
    /// The names are in lower case.
    pub headers: &'a [(String, String)],
    pub body: &'a [u8],
    pub now: Timestamp,
}

/// Reads a body as the source named after `provider` would, even if it is a test delivery.
pub fn try_definition(provider: &Provider, sample: Sample) -> Preview {
    preview(&provider.name, SourceConfig { folds_tests: true, ..SourceConfig::of(provider) }, None, sample)
}

pub fn try_source(source: &Source, sample: Sample) -> Preview {
    let listing = SourceConfig { folds_tests: source.folds_tests, ..SourceConfig::of(&source.provider) };
    preview(&source.name, listing, source.currency.as_deref(), sample)
}

fn preview(source: &str, listing: SourceConfig, currency: Option<&str>, sample: Sample) -> Preview {
    let provider = listing.provider.clone();
    let mut catalogue = Catalogue::default();
    catalogue.add(source, listing);
    let delivery = Delivery {
        source,
        provider: &provider.name,
        received_at: sample.now,
        signed_at: provider.signs_time().then_some(sample.now),
        currency,
        headers: sample.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect(),
        body: sample.body,
        replay_of: None,
    };
    Preview {
        explanation: provider.explain(&delivery),
        key: catalogue.entity_key(&delivery),
        outcome: catalogue.read(&delivery, RawPosition::default()),
    }
}

impl Preview {
    /// Returns the event's warnings, or else one warning that the body will become a dead letter or no event.
    pub fn into_warnings(self) -> Vec<String> {
        let note = self.explanation.rule.and_then(|rule| rule.note).map(|note| format!(": {note}"));
        vec![match self.outcome {
            Ok(Read::Event(read)) => return read.event.warnings,
            Ok(Read::NoEvent(NoEvent::Ping)) => "this body is a ping, and will become no event".to_owned(),
            Ok(Read::NoEvent(NoEvent::Ignored)) => {
                format!("this body is ignored, and will become no event{}", note.unwrap_or_default())
            }
            Ok(Read::NoEvent(NoEvent::Test)) => {
                "this body is a test delivery, and will become no event unless its source sets \
                 test_deliveries = \"fold\""
                    .to_owned()
            }
            Err(unreadable) => format!("this body will become a dead letter, {unreadable}"),
        }]
    }
}
