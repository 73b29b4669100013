//! What a provider's module must supply.

use hookfold_schemas::Delivery;

use crate::reading::Reading;
use crate::{Rejection, Reply, Unreadable, json, signature};

/// Everything that hookfold knows of one provider.
pub struct Provider {
    pub name: &'static str,
    /// A realistic body, in which `@ID` stands for the entity id.
    pub sample: &'static str,
    /// The secret of its source under `hookfold dev`.
    pub dev_secret: &'static str,
    /// The currency of a source that sets none. `None` if bodies name their own.
    pub default_currency: Option<&'static str>,
    pub(crate) scheme: signature::Scheme,
    /// Headers kept on the raw record beside the signature, in lower case.
    pub(crate) other_headers: &'static [&'static str],
    pub(crate) entity_id: fn(&json::Object) -> Result<String, Unreadable>,
    /// `Ok(None)` is a ping: signed, but about nothing.
    pub(crate) read: fn(&json::Object, &Delivery) -> Result<Option<Reading>, Unreadable>,
    /// The reply to a stored body, given its text and fields if it is a JSON object.
    pub(crate) acknowledge: fn(Option<(&str, &json::Object)>) -> std::borrow::Cow<'static, str>,
    pub(crate) refuse: fn(Rejection) -> Reply,
}

impl Provider {
    /// The name of the signature header, in lower case.
    pub fn signature_header(&self) -> &'static str {
        self.scheme.header
    }

    /// Every request header that `Source::verify` reads, in lower case.
    pub fn request_headers(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.scheme.header).chain(self.other_headers.iter().copied())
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
