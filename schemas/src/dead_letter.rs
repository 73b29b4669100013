//! A dead letter is its raw record with three more headers, which say why it is not an event.

use std::fmt;
use std::str::FromStr;

use crate::RawPosition;
use crate::raw::parse;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The entity id, the type or status, or an amount cannot be read.
    Malformed,
    /// An event type, status, provider or record format that this release does not know.
    Unsupported,
    /// It has the identity of an earlier event, but contradicts one of that event's values. This is unrelated to an
    /// order's `conflict` flag.
    Conflict,
    /// It is not on its entity's partition, so it could not be deduplicated.
    Misplaced,
    /// Its entity's state would pass a limit.
    Oversized,
}

impl Reason {
    pub const ALL: &[Self] =
        &[Self::Malformed, Self::Unsupported, Self::Conflict, Self::Misplaced, Self::Oversized];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Unsupported => "unsupported",
            Self::Conflict => "conflict",
            Self::Misplaced => "misplaced",
            Self::Oversized => "oversized",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Reason {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL.iter().copied().find(|reason| reason.as_str() == text).ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|reason| reason.as_str()).collect();
            format!("expected one of {}", names.join(", "))
        })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct DeadLetter {
    pub reason: Reason,
    /// Says what is wrong, and names the field at fault if there is one.
    pub message: String,
    pub raw: RawPosition,
}

impl DeadLetter {
    pub const HEADERS: [&str; 3] = ["reason", "message", "raw_position"];

    pub fn write_headers(&self, mut write: impl FnMut(&str, &[u8])) {
        let [reason, message, raw] = Self::HEADERS;
        write(reason, self.reason.as_str().as_bytes());
        write(message, self.message.as_bytes());
        write(raw, self.raw.to_string().as_bytes());
    }

    pub fn read<'a>(headers: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Option<Self> {
        let mut values = [None; 3];
        for (name, value) in headers {
            if let Some(index) = Self::HEADERS.iter().position(|header| *header == name) {
                values[index] = Some(value);
            }
        }
        let [reason, message, raw] = values;
        Some(Self { reason: parse(reason?)?, message: parse(message?)?, raw: parse(raw?)? })
    }
}
