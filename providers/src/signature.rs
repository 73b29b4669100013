//! HMAC-SHA256 signatures, in the layouts that providers use.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use hookfold_schemas::Timestamp;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::Rejection;

type Digest = [u8; 32];

/// How one provider signs.
pub(crate) struct Scheme {
    pub header: &'static str,
    /// The name in front of a signature, as in `v1=…`. `None` if signatures stand bare.
    pub label: Option<&'static str>,
    pub encoding: Encoding,
    pub clock: Option<Clock>,
    /// Whether white space at the body's ends is left unsigned.
    pub trims_body: bool,
    /// Turns a configured secret into the HMAC key, or says what is wrong with it.
    pub key: fn(&str) -> Result<String, &'static str>,
}

#[derive(Clone, Copy)]
pub(crate) enum Encoding {
    Hex,
    Base64,
}

/// A signed time: `t=…` in the header, and `{t}{separator}` in front of the signed body.
pub(crate) struct Clock {
    pub millis_per_tick: i64,
    pub separator: &'static str,
}

/// A keyed HMAC state, ready to be cloned for each body. It has no `Debug`, so it cannot be logged.
#[derive(Clone)]
pub(crate) struct Key(Hmac<Sha256>);

/// Why a signature fails, in more detail than its sender is told.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SignatureFault {
    #[error("the request has no {0} header")]
    Missing(&'static str),
    #[error("the header has no {missing}; it should read {expected}")]
    Garbled { missing: &'static str, expected: String },
    #[error("no secret of this source gives that signature for this body")]
    Wrong,
    #[error("the signature matches, but its time, {signed_at}, is more than max_age ({max_age:?}) from now")]
    Stale { signed_at: Timestamp, max_age: Duration },
}

impl SignatureFault {
    pub fn rejection(&self) -> Rejection {
        match self {
            Self::Missing(_) => Rejection::MissingSignature,
            Self::Garbled { .. } => Rejection::GarbledSignature,
            Self::Wrong => Rejection::WrongSignature,
            Self::Stale { .. } => Rejection::StaleSignature,
        }
    }
}

impl Scheme {
    /// A bare hexadecimal signature of the body. Other schemes say how they differ.
    pub(crate) const fn hex(header: &'static str) -> Self {
        Self {
            header,
            label: None,
            encoding: Encoding::Hex,
            clock: None,
            trims_body: false,
            key: |secret| Ok(secret.to_owned()),
        }
    }

    pub(crate) fn prepare(&self, secret: &str) -> Result<Key, &'static str> {
        let key = (self.key)(secret)?;
        Ok(Key(Hmac::new_from_slice(key.as_bytes()).expect("HMAC takes a key of any length")))
    }

    pub(crate) fn sign(&self, key: &Key, body: &[u8], now: Timestamp) -> String {
        let ticks = self.clock.as_ref().map(|clock| (now.0 / clock.millis_per_tick).to_string());
        let digest = self.digest(key, ticks.as_deref().unwrap_or_default(), body);
        let signature = match self.encoding {
            Encoding::Hex => hex::encode(digest),
            Encoding::Base64 => STANDARD.encode(digest),
        };
        self.layout(ticks.as_deref(), &signature)
    }

    /// Checks `header` against every key, and returns the signed time if the scheme has one.
    pub(crate) fn verify(
        &self,
        keys: &[Key],
        header: &[u8],
        body: &[u8],
    ) -> Result<Option<Timestamp>, SignatureFault> {
        let header = String::from_utf8_lossy(header);
        if header.trim().is_empty() {
            return Err(SignatureFault::Missing(self.header));
        }
        let claimed: Vec<Digest> = values(&header, self.label).filter_map(|text| self.decode(text)).collect();
        if claimed.is_empty() {
            return Err(self.garbled("readable signature"));
        }
        let (ticks, signed_at) = match &self.clock {
            Some(clock) => {
                let ticks = values(&header, Some("t")).next().unwrap_or_default();
                (ticks, Some(clock.time(ticks).ok_or_else(|| self.garbled("readable time"))?))
            }
            None => ("", None),
        };
        let matches = |key| {
            let expected = self.digest(key, ticks, body);
            claimed.iter().any(|digest| bool::from(digest.ct_eq(&expected)))
        };
        if keys.iter().any(matches) { Ok(signed_at) } else { Err(SignatureFault::Wrong) }
    }

    fn digest(&self, key: &Key, ticks: &str, body: &[u8]) -> Digest {
        let mut mac = key.0.clone();
        if let Some(clock) = &self.clock {
            mac.update(ticks.as_bytes());
            mac.update(clock.separator.as_bytes());
        }
        mac.update(if self.trims_body { crate::json::trim(body) } else { body });
        mac.finalize().into_bytes().into()
    }

    fn decode(&self, text: &str) -> Option<Digest> {
        match self.encoding {
            Encoding::Hex => hex::FromHex::from_hex(text).ok(),
            Encoding::Base64 => STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()?.try_into().ok(),
        }
    }

    fn layout(&self, ticks: Option<&str>, signature: &str) -> String {
        let time = ticks.map(|ticks| format!("t={ticks},")).unwrap_or_default();
        let label = self.label.map(|label| format!("{label}=")).unwrap_or_default();
        format!("{time}{label}{signature}")
    }

    fn garbled(&self, missing: &'static str) -> SignatureFault {
        let ticks = self
            .clock
            .as_ref()
            .map(|clock| if clock.millis_per_tick == 1 { "<milliseconds>" } else { "<seconds>" });
        let signature = match self.encoding {
            Encoding::Hex => "<64 hex digits>",
            Encoding::Base64 => "<44 base64 characters>",
        };
        SignatureFault::Garbled { missing, expected: self.layout(ticks, signature) }
    }
}

impl Clock {
    fn time(&self, ticks: &str) -> Option<Timestamp> {
        let ticks = i64::try_from(ticks.parse::<u64>().ok()?).ok()?;
        ticks.checked_mul(self.millis_per_tick).map(Timestamp)
    }
}

/// The values of a header's `label=value` parts, or all its parts if there is no label.
fn values<'a>(header: &'a str, label: Option<&'a str>) -> impl Iterator<Item = &'a str> {
    header.split(',').filter_map(move |part| match label {
        None => Some(part.trim()),
        Some(label) => {
            let (name, value) = part.split_once('=')?;
            name.trim().eq_ignore_ascii_case(label).then(|| value.trim())
        }
    })
}
