//! The one model of a signature: an HMAC of a template, in a header. Every provider is verified here.

pub(crate) mod template;

use std::borrow::Cow;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hmac::{Hmac, KeyInit, Mac};
use hookfold_schemas::Timestamp;
use sha2::{Digest, Sha256, Sha512};
use subtle::ConstantTimeEq;

use crate::Rejection;
use crate::signature::template::Segment;

/// The longest header value that a raw record keeps. Most headers are unsigned, so they must not be a way to fill the
/// raw topic.
pub(crate) const MAX_KEPT_HEADER_BYTES: usize = 1024;

/// How one provider signs. Header names are in lower case.
#[derive(Clone)]
pub(crate) struct Scheme {
    pub header: String,
    pub algorithm: Algorithm,
    pub encoding: Encoding,
    /// The character between the header's parts.
    pub separator: char,
    /// The text in front of each signature, such as `v1=`. It may be empty.
    pub prefix: String,
    /// The template of the signed text.
    pub signed: Vec<Segment>,
    pub signed_time: Option<SignedTime>,
    pub secret: SecretForm,
}

#[derive(Clone, Copy)]
pub(crate) enum Algorithm {
    Sha256,
    Sha512,
}

#[derive(Clone, Copy)]
pub(crate) enum Encoding {
    Hex,
    Base64,
}

/// Where a request has the time that its signature covers, and in which unit.
#[derive(Clone)]
pub(crate) struct SignedTime {
    pub location: TimeLocation,
    pub millis_per_tick: i64,
}

#[derive(Clone)]
pub(crate) enum TimeLocation {
    /// In the signature's header, after this prefix.
    Part(String),
    Header(String),
}

/// How a configured secret becomes the HMAC's key.
#[derive(Clone)]
pub(crate) enum SecretForm {
    /// The prefix `strip` is removed if the secret has it, and the rest is decoded.
    Plain { strip: String, encoding: Option<Encoding> },
    /// A built-in provider's own function makes the key. Its error says what is wrong with the secret.
    Special(fn(&str) -> Result<String, &'static str>),
}

/// A keyed HMAC state, ready to be cloned for each body. It has no `Debug`, so it cannot be logged.
#[derive(Clone)]
pub(crate) enum HmacKey {
    Sha256(Box<Hmac<Sha256>>),
    Sha512(Box<Hmac<Sha512>>),
}

/// Why a signature fails, in more detail than its sender is told.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SignatureFault {
    #[error("the request has no {0} header")]
    Missing(String),
    #[error("the header has no {missing}; it should read {expected}")]
    Garbled { missing: &'static str, expected: String },
    #[error("the {0} header is longer than {MAX_KEPT_HEADER_BYTES} bytes")]
    TooLong(String),
    #[error(
        "the {0} header contains its own separator in `signed`, so the signature would fit other values too"
    )]
    Ambiguous(String),
    #[error("no secret of this source gives that signature for this body")]
    Wrong,
    #[error("the signature matches, but its time, {signed_at}, is more than max_age ({max_age:?}) from now")]
    Stale { signed_at: Timestamp, max_age: Duration },
}

impl SignatureFault {
    pub fn rejection(&self) -> Rejection {
        match self {
            Self::Missing(_) => Rejection::MissingSignature,
            Self::Garbled { .. } | Self::TooLong(_) | Self::Ambiguous(_) => Rejection::GarbledSignature,
            Self::Wrong => Rejection::WrongSignature,
            Self::Stale { .. } => Rejection::StaleSignature,
        }
    }
}

/// What is signed, apart from the headers.
#[derive(Clone, Copy)]
pub(crate) struct Message<'a> {
    pub url: &'a str,
    pub body: &'a [u8],
}

impl Scheme {
    /// A hexadecimal HMAC-SHA256 of the body, with no prefix. Other schemes start from this one and override fields.
    pub(crate) fn hex(header: &str) -> Self {
        Self {
            header: header.to_owned(),
            algorithm: Algorithm::Sha256,
            encoding: Encoding::Hex,
            separator: ',',
            prefix: String::new(),
            signed: vec![Segment::Body],
            signed_time: None,
            secret: SecretForm::Plain { strip: String::new(), encoding: None },
        }
    }

    /// Adds a time to the scheme. The header gets a part `t=…`, and the signed text becomes `{time}{between}{body}`.
    pub(crate) fn timed(self, millis_per_tick: i64, between: &str) -> Self {
        Self {
            signed: vec![Segment::Time, Segment::Text(between.to_owned()), Segment::Body],
            signed_time: Some(SignedTime { location: TimeLocation::Part("t=".to_owned()), millis_per_tick }),
            ..self
        }
    }

    /// The headers that are part of the signed text, apart from the time's header.
    pub(crate) fn signed_headers(&self) -> impl Iterator<Item = &str> {
        self.signed
            .iter()
            .filter_map(|segment| if let Segment::Header(name) = segment { Some(&**name) } else { None })
    }

    pub(crate) fn time_header(&self) -> Option<&str> {
        if let TimeLocation::Header(name) = &self.signed_time.as_ref()?.location { Some(name) } else { None }
    }

    pub(crate) fn prepare(&self, secret: &str) -> Result<HmacKey, &'static str> {
        const ANY_LENGTH: &str = "HMAC takes a key of any length";
        let key = self.secret.key(secret)?;
        Ok(match self.algorithm {
            Algorithm::Sha256 => HmacKey::Sha256(Hmac::new_from_slice(&key).expect(ANY_LENGTH).into()),
            Algorithm::Sha512 => HmacKey::Sha512(Hmac::new_from_slice(&key).expect(ANY_LENGTH).into()),
        })
    }

    /// Every header that a sender would add, the signature's first.
    ///
    /// The value of any other signed header, such as a delivery's id, is derived from the body. Signing the same body
    /// again therefore makes a retry.
    pub(crate) fn sign(&self, key: &HmacKey, message: Message, now: Timestamp) -> Vec<(String, String)> {
        let ticks =
            self.signed_time.as_ref().map(|signed_time| (now.0 / signed_time.millis_per_tick).to_string());
        let ticks = ticks.unwrap_or_default();
        let mut headers = Vec::from_iter(self.time_header().map(|name| (name.to_owned(), ticks.clone())));
        for name in self.signed_headers() {
            headers.push((name.to_owned(), hex::encode(&Sha256::digest(message.body)[..12])));
        }
        let header = |name: &str| Some(headers.iter().find(|(own, _)| own == name)?.1.as_bytes());
        let signature = self.encoding.encode(&key.digest(self.text(message, &ticks, &header)));
        headers.insert(0, (self.header.clone(), self.layout(&ticks, &signature)));
        headers
    }

    /// Checks the request against every key, and returns the signed time if the scheme has one.
    pub(crate) fn verify<'a>(
        &self,
        keys: &[HmacKey],
        header: &impl Fn(&str) -> Option<&'a [u8]>,
        message: Message,
    ) -> Result<Option<Timestamp>, SignatureFault> {
        let given = |name: &str| match header(name).map(String::from_utf8_lossy) {
            Some(value) if !value.trim().is_empty() => Ok(value),
            _ => Err(SignatureFault::Missing(name.to_owned())),
        };
        let signatures = given(&self.header)?;
        let claimed: Vec<_> = self
            .parts(&signatures, &self.prefix)
            .filter_map(|text| self.encoding.decode(text))
            .filter(|digest| digest.len() == self.algorithm.bytes())
            .collect();
        if claimed.is_empty() {
            return Err(self.garbled("readable signature"));
        }
        for name in self.signed_headers() {
            // A longer value would be cut short in the raw record.
            if given(name)?.len() > MAX_KEPT_HEADER_BYTES {
                return Err(SignatureFault::TooLong(name.to_owned()));
            }
        }
        let ticks = match self.signed_time.as_ref().map(|signed_time| &signed_time.location) {
            Some(TimeLocation::Part(prefix)) => {
                self.parts(&signatures, prefix).next().unwrap_or_default().into()
            }
            Some(TimeLocation::Header(name)) => given(name)?,
            None => Cow::Borrowed(""),
        };
        let ticks = ticks.trim();
        let read_time = |signed_time: &SignedTime| signed_time.time(ticks).ok_or_else(|| self.garbled_time());
        let signed_at = self.signed_time.as_ref().map(read_time).transpose()?;
        if let Some(name) =
            template::ambiguous_header(&self.signed, self.text(message, ticks, &|name| header(name)))
        {
            return Err(SignatureFault::Ambiguous(name.to_owned()));
        }
        let matches = |key: &HmacKey| {
            let expected = key.digest(self.text(message, ticks, &|name| header(name)));
            claimed.iter().any(|digest| bool::from(digest.ct_eq(&expected)))
        };
        if keys.iter().any(matches) { Ok(signed_at) } else { Err(SignatureFault::Wrong) }
    }

    fn text<'a>(
        &'a self,
        message: Message<'a>,
        ticks: &'a str,
        header: &impl Fn(&str) -> Option<&'a [u8]>,
    ) -> impl Iterator<Item = &'a [u8]> {
        self.signed.iter().map(move |segment| match segment {
            Segment::Text(text) => text.as_bytes(),
            Segment::Body => message.body,
            Segment::TrimmedBody => crate::json::trim(message.body),
            Segment::Time => ticks.as_bytes(),
            Segment::Header(name) => header(name).unwrap_or_default(),
            Segment::Url => message.url.as_bytes(),
        })
    }

    /// Finds the header's parts that begin with `prefix`, and returns the rest of each. Case is ignored, and so is
    /// space around a `=`.
    fn parts<'a>(&self, header: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
        let (label, equals) = prefix.strip_suffix('=').map_or((prefix, ""), |label| (label, "="));
        header.split(self.separator).filter_map(move |part| {
            let (start, rest) = part.trim().split_at_checked(label.len())?;
            rest.trim_start()
                .strip_prefix(equals)
                .filter(|_| start.eq_ignore_ascii_case(label))
                .map(str::trim)
        })
    }

    fn layout(&self, ticks: &str, signature: &str) -> String {
        let time = match self.signed_time.as_ref().map(|signed_time| &signed_time.location) {
            Some(TimeLocation::Part(prefix)) => format!("{prefix}{ticks}{}", self.separator),
            _ => String::new(),
        };
        format!("{time}{}{signature}", self.prefix)
    }

    fn unit(&self) -> &'static str {
        let is_fine = self.signed_time.as_ref().is_some_and(|signed_time| signed_time.millis_per_tick == 1);
        if is_fine { "<milliseconds>" } else { "<seconds>" }
    }

    fn garbled(&self, missing: &'static str) -> SignatureFault {
        let bytes = self.algorithm.bytes();
        let signature = match self.encoding {
            Encoding::Hex => format!("<{} hex digits>", 2 * bytes),
            Encoding::Base64 => format!("<{} base64 characters>", 4 * bytes.div_ceil(3)),
        };
        SignatureFault::Garbled { missing, expected: self.layout(self.unit(), &signature) }
    }

    fn garbled_time(&self) -> SignatureFault {
        let missing = "readable time";
        match self.time_header() {
            Some(name) => SignatureFault::Garbled { missing, expected: format!("{name}: {}", self.unit()) },
            None => self.garbled(missing),
        }
    }
}

impl Algorithm {
    fn bytes(self) -> usize {
        match self {
            Self::Sha256 => 32,
            Self::Sha512 => 64,
        }
    }
}

impl Encoding {
    fn encode(self, bytes: &[u8]) -> String {
        match self {
            Self::Hex => hex::encode(bytes),
            Self::Base64 => STANDARD.encode(bytes),
        }
    }

    fn decode(self, text: &str) -> Option<Vec<u8>> {
        match self {
            Self::Hex => hex::decode(text).ok(),
            Self::Base64 => STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok(),
        }
    }
}

impl SecretForm {
    fn key(&self, secret: &str) -> Result<Vec<u8>, &'static str> {
        let (strip, encoding) = match self {
            Self::Special(key) => return key(secret).map(String::into_bytes),
            Self::Plain { strip, encoding } => (strip, encoding),
        };
        let text = secret.strip_prefix(strip).unwrap_or(secret);
        let key = match encoding {
            None => text.into(),
            Some(hex @ Encoding::Hex) => {
                hex.decode(text).ok_or("this provider's secrets are hexadecimal; copy it again, whole")?
            }
            Some(base64) => base64
                .decode(text)
                .ok_or("this provider's secrets are base64, after any prefix; copy it again, whole")?,
        };
        // Anyone can sign with an empty key.
        if key.is_empty() { Err("a secret holds no key; copy it again, whole") } else { Ok(key) }
    }

    /// A secret of this form whose key is `key`.
    pub(crate) fn example(&self, key: &str) -> String {
        match self {
            Self::Plain { strip, encoding: Some(encoding) } => {
                [strip, &*encoding.encode(key.as_bytes())].concat()
            }
            _ => key.to_owned(),
        }
    }
}

impl HmacKey {
    fn digest<'a>(&self, text: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        fn of<'a>(mac: impl Mac, text: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
            text.fold(mac, Mac::chain_update).finalize().into_bytes().to_vec()
        }
        match self {
            Self::Sha256(mac) => of(Hmac::clone(mac), text),
            Self::Sha512(mac) => of(Hmac::clone(mac), text),
        }
    }
}

impl SignedTime {
    fn time(&self, ticks: &str) -> Option<Timestamp> {
        let ticks = i64::try_from(ticks.parse::<u64>().ok()?).ok()?;
        ticks.checked_mul(self.millis_per_tick).map(Timestamp)
    }
}
