//! What differs between webhook providers: signatures, replies, entity ids and the reading of bodies.
//!
//! There is no I/O and no clock here. Internal to hookfold: this crate's items are not a stable interface.

mod carry1st;
mod divit;
mod event_id;
mod galaxyjoy;
mod gameso;
mod json;
mod normalise;
mod onramp;
mod reply;
mod signature;
mod source;
pub mod version_1;

use hookfold_schemas::Delivery;

pub use event_id::EventId;
pub use normalise::{Normalised, Unreadable, entity_key, normalise};
pub use reply::{Rejection, Reply};
pub use signature::SignatureFault;
pub use source::{Source, Verified, is_source_name};

const PROVIDERS: &[&Provider] =
    &[&galaxyjoy::PROVIDER, &gameso::PROVIDER, &carry1st::PROVIDER, &onramp::PROVIDER, &divit::PROVIDER];

/// Everything that hookfold knows of one provider.
pub struct Provider {
    pub name: &'static str,
    /// A realistic body, in which `@ID` stands for the entity id.
    pub sample: &'static str,
    /// The secret of its source under `hookfold dev`.
    pub dev_secret: &'static str,
    /// The currency of a source that sets none. `None` if bodies name their own.
    pub default_currency: Option<&'static str>,
    scheme: signature::Scheme,
    /// Headers kept on the raw record beside the signature, in lower case.
    other_headers: &'static [&'static str],
    entity_id: fn(&json::Object) -> Result<String, Unreadable>,
    /// `Ok(None)` is a ping: signed, but about nothing.
    read: fn(&json::Object, &Delivery) -> Result<Option<normalise::Reading>, Unreadable>,
    /// The reply to a stored body, given its text and fields if it is a JSON object.
    acknowledge: fn(Option<(&str, &json::Object)>) -> std::borrow::Cow<'static, str>,
    refuse: fn(Rejection) -> Reply,
}

impl Provider {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        PROVIDERS.iter().copied()
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().find(|provider| provider.name == name)
    }

    /// The name of the signature header, in lower case.
    pub fn signature_header(&self) -> &'static str {
        self.scheme.header
    }

    /// Whether signatures cover a time, so that `max_age` applies.
    pub fn signs_time(&self) -> bool {
        self.scheme.clock.is_some()
    }

    pub fn refuse(&self, rejection: Rejection) -> Reply {
        (self.refuse)(rejection)
    }
}

impl std::fmt::Debug for Provider {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}
