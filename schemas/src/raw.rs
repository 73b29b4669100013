//! The raw record: a signed body, byte for byte, with what else is known of it in Kafka headers.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Timestamp;

/// The largest body that the ingress takes, before and after inflating.
pub const MAX_BODY_BYTES: usize = 1 << 20;

const FORMAT: &str = "1";

/// The key of an entity's records on every topic.
pub fn entity_key(source: &str, entity_id: &str) -> String {
    [source, ":", entity_id].concat()
}

/// A record's place in the raw topic, written `partition:offset`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RawPosition {
    pub partition: i32,
    pub offset: i64,
}

impl fmt::Display for RawPosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.partition, self.offset)
    }
}

impl FromStr for RawPosition {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(partition, offset): (&str, &str)| {
            Some(Self { partition: partition.parse().ok()?, offset: offset.parse().ok()? })
        };
        text.split_once(':').and_then(parse).ok_or("expected PARTITION:OFFSET")
    }
}

/// One verified webhook. It holds all that normalising needs, so a rebuild needs no source settings.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Delivery<'a> {
    pub source: &'a str,
    pub provider: &'a str,
    pub received_at: Timestamp,
    /// The time that the signature covers, for providers that sign one.
    pub signed_at: Option<Timestamp>,
    /// The source's currency, for providers whose bodies name none.
    pub currency: Option<&'a str>,
    /// The dead-lettered record that this one repeats.
    pub replay_of: Option<RawPosition>,
    /// The provider's own HTTP headers, named in lower case.
    pub headers: Vec<(&'a str, &'a [u8])>,
    pub body: &'a [u8],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RawError {
    #[error("header `{0}` is missing or unreadable")]
    Header(&'static str),
    #[error("header `format` names a later format than this release reads; upgrade, then replay")]
    LaterFormat,
}

impl<'a> Delivery<'a> {
    /// Passes each Kafka header of the record to `write`.
    pub fn write_headers(&self, mut write: impl FnMut(&str, &[u8])) {
        write("format", FORMAT.as_bytes());
        write("source", self.source.as_bytes());
        write("provider", self.provider.as_bytes());
        write("received_at", self.received_at.0.to_string().as_bytes());
        if let Some(signed_at) = self.signed_at {
            write("signed_at", signed_at.0.to_string().as_bytes());
        }
        if let Some(currency) = self.currency {
            write("currency", currency.as_bytes());
        }
        if let Some(position) = self.replay_of {
            write("replay_of", position.to_string().as_bytes());
        }
        for (name, value) in &self.headers {
            write(name, value);
        }
    }

    pub fn read(
        headers: impl IntoIterator<Item = (&'a str, &'a [u8])>,
        body: &'a [u8],
    ) -> Result<Self, RawError> {
        let mut delivery = Self { body, ..Self::default() };
        let mut format = None;
        let mut source = None;
        let mut provider = None;
        let mut received_at = None;
        for (name, value) in headers {
            let text = || str::from_utf8(value).ok();
            match name {
                "format" => format = text(),
                "source" => source = text(),
                "provider" => provider = text(),
                "received_at" => received_at = parse(value).map(Timestamp),
                "signed_at" => delivery.signed_at = parse(value).map(Timestamp),
                "currency" => delivery.currency = text(),
                "replay_of" => delivery.replay_of = parse(value),
                _ => delivery.headers.push((name, value)),
            }
        }
        if format.ok_or(RawError::Header("format"))? != FORMAT {
            return Err(RawError::LaterFormat);
        }
        delivery.source = source.ok_or(RawError::Header("source"))?;
        delivery.provider = provider.ok_or(RawError::Header("provider"))?;
        delivery.received_at = received_at.ok_or(RawError::Header("received_at"))?;
        Ok(delivery)
    }

    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.headers.iter().find(|(key, _)| *key == name).map(|(_, value)| *value)
    }
}

pub(crate) fn parse<T: FromStr>(header: &[u8]) -> Option<T> {
    str::from_utf8(header).ok()?.parse().ok()
}
