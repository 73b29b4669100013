//! A provider, whether it is written in Rust or defined in TOML.

use std::borrow::Cow;
use std::sync::Arc;

use hookfold_entities::EntityKind;
use hookfold_schemas::Delivery;

use crate::mapping::Mapping;
use crate::parsed::ParsedEvent;
use crate::signature::Scheme;
use crate::signature::template::Segment;
use crate::{Keying, Rejection, Reply, Unreadable, json};

/// Everything that hookfold knows of one provider.
#[derive(Clone)]
pub struct Provider {
    pub name: String,
    /// A realistic body, in which `@ID` stands for the entity id. A definition may leave it empty.
    pub sample: String,
    /// The secret of its source under `hookfold dev`.
    pub dev_secret: String,
    /// The currency for a source that configures none. It is `None` if the provider's bodies name their currency.
    pub default_currency: Option<&'static str>,
    pub(crate) scheme: Scheme,
    pub(crate) reader: Reader,
}

#[derive(Clone)]
pub(crate) enum Reader {
    BuiltIn(BuiltIn),
    Defined(Arc<Mapping>),
}

/// What a built-in provider supplies, apart from its signature scheme.
#[derive(Clone)]
pub(crate) struct BuiltIn {
    /// The kinds of entity that its events are about.
    pub kinds: &'static [EntityKind],
    /// Headers kept on the raw record beside the signature, in lower case.
    pub other_headers: &'static [&'static str],
    /// The fields and headers by which a person can search for a delivery that cannot be read.
    pub reference_names: &'static [&'static str],
    pub entity_id: fn(&json::Object) -> Result<String, Unreadable>,
    /// Returns `Ok(None)` for a ping, which is signed but is about no entity.
    pub read: fn(&json::Object, &Delivery) -> Result<Option<ParsedEvent>, Unreadable>,
    /// Makes the reply for a body that has been stored. It is given the body's text and fields, if the body is a JSON
    /// object.
    pub acknowledge: fn(Option<(&str, &json::Object)>) -> Cow<'static, str>,
    pub refuse: fn(Rejection) -> Reply,
}

impl Provider {
    /// The name of the signature header, in lower case.
    pub fn signature_header(&self) -> &str {
        &self.scheme.header
    }

    /// Every request header that verifying reads or keeps, in lower case.
    pub fn request_headers(&self) -> impl Iterator<Item = &str> {
        let others = match &self.reader {
            Reader::BuiltIn(built_in) => built_in.other_headers,
            Reader::Defined(_) => &[],
        };
        let signed = self.scheme.time_header().into_iter().chain(self.scheme.signed_headers());
        std::iter::once(self.signature_header()).chain(signed).chain(others.iter().copied())
    }

    /// Whether signatures cover a time, so that `max_age` applies.
    pub fn signs_time(&self) -> bool {
        self.scheme.signed_time.is_some()
    }

    /// Whether signatures cover the source's `url`.
    pub fn signs_url(&self) -> bool {
        self.scheme.signed.contains(&Segment::Url)
    }

    pub fn is_defined(&self) -> bool {
        self.mapping().is_some()
    }

    /// Whether any of its events is about a user.
    pub fn has_users(&self) -> bool {
        self.has_kind(EntityKind::User)
    }

    /// Whether any of its events can hold personal details.
    pub(crate) fn has_personal_details(&self) -> bool {
        EntityKind::ALL.into_iter().any(|kind| kind.is_personal() && self.has_kind(kind))
    }

    fn has_kind(&self, kind: EntityKind) -> bool {
        match &self.reader {
            Reader::BuiltIn(built_in) => built_in.kinds.contains(&kind),
            Reader::Defined(mapping) => {
                mapping.rules.iter().flat_map(|rule| &rule.event).any(|event| event.category.kind() == kind)
            }
        }
    }

    /// Whether it can tell a test delivery from a live one.
    pub fn marks_tests(&self) -> bool {
        self.mapping().is_some_and(|mapping| mapping.test.is_some())
    }

    /// If this provider would now key a delivery differently than `used` did, describes the difference.
    pub fn change_from(&self, used: &Keying) -> Option<String> {
        self.mapping()?.change_from(used)
    }

    pub fn refuse(&self, rejection: Rejection) -> Reply {
        match &self.reader {
            Reader::BuiltIn(built_in) => (built_in.refuse)(rejection),
            Reader::Defined(_) => rejection.plain_reply(),
        }
    }

    pub(crate) fn mapping(&self) -> Option<&Mapping> {
        if let Reader::Defined(mapping) = &self.reader { Some(mapping) } else { None }
    }
}

impl std::fmt::Debug for Provider {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}
