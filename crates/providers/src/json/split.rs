//! Splits JSON text into its parts, one level deep, leaving each part as text.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

pub(super) const MAX_DEPTH: usize = 64;

pub(crate) type Members<'a> = Vec<(Cow<'a, [u8]>, &'a str)>;

/// What is wrong with a value, worded to follow its path. It never quotes the value.
pub(crate) type Problem = Cow<'static, str>;

/// A string's content, or a number's digits.
pub(crate) fn scalar(raw: &str) -> Result<Cow<'_, str>, Problem> {
    match raw.as_bytes().first() {
        Some(b'-' | b'0'..=b'9') => Ok(Cow::Borrowed(raw)),
        _ => string(raw).ok_or(Cow::Borrowed("is neither text nor a number")),
    }
}

/// If a key is repeated, its last value counts, as in JavaScript.
pub(crate) fn field<'a>(fields: &Members<'a>, name: &str) -> Option<&'a str> {
    fields.iter().rev().find(|(key, _)| **key == *name.as_bytes()).map(|(_, raw)| *raw)
}

pub(crate) fn object(raw: &str) -> Result<Members<'_>, Problem> {
    let Split(fields) =
        serde_json::from_str(raw).map_err(|error| problem(raw, &error, "is not an object"))?;
    Ok(fields)
}

pub(crate) fn array(raw: &str) -> Result<Vec<&str>, Problem> {
    let elements: Vec<&RawValue> =
        serde_json::from_str(raw).map_err(|error| problem(raw, &error, "is not an array"))?;
    Ok(elements.into_iter().map(RawValue::get).collect())
}

/// Checks the syntax of any value, and returns it without surrounding white space.
pub(super) fn value(text: &str) -> Result<&str, Problem> {
    serde_json::from_str(text).map(RawValue::get).map_err(|error| format!("is not JSON: {error}").into())
}

/// The content of `raw` if it is a string.
pub(super) fn string(raw: &str) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
    if !inner.contains('\\') {
        return Some(Cow::Borrowed(inner));
    }
    serde_json::from_str(raw).ok().map(|Unescaped(bytes)| Cow::Owned(replace_surrogates(&bytes)))
}

/// serde_json writes half of a surrogate pair as three bytes that start with 0xED. Each becomes U+FFFD.
pub(super) fn replace_surrogates(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        if chunk.invalid().first() == Some(&0xed) {
            text.push(char::REPLACEMENT_CHARACTER);
        }
    }
    text
}

pub(super) fn check_depth(text: &str) -> Result<(), Problem> {
    let mut depth = 0_usize;
    let mut in_string = false;
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match (in_string, byte) {
            (_, b'"') => in_string = !in_string,
            (true, b'\\') => _ = bytes.next(),
            (false, b'{' | b'[') => depth += 1,
            (false, b'}' | b']') => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(format!("is nested more than {MAX_DEPTH} levels deep").into());
        }
    }
    Ok(())
}

/// serde_json's message for a wrong type quotes the value, which may be personal, so it is not passed on. On some valid
/// JSON, such as `1e999`, serde_json reports a wrong type as a syntax error, so the syntax is checked again.
fn problem(raw: &str, error: &serde_json::Error, wrong_type: &'static str) -> Problem {
    if error.is_data() || value(raw).is_ok() {
        wrong_type.into()
    } else {
        format!("is not JSON: {error}").into()
    }
}

struct Split<'a>(Members<'a>);

/// A string read as bytes, which is the only way in which serde_json accepts half of a surrogate pair.
struct Unescaped<'a>(Cow<'a, [u8]>);

impl<'de> Deserialize<'de> for Split<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Split(Vec::with_capacity(20)))
    }
}

impl<'de> Visitor<'de> for Split<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Unescaped(key), value)) = map.next_entry::<_, &RawValue>()? {
            self.0.push((key, value.get()));
        }
        Ok(self)
    }
}

impl<'de> Deserialize<'de> for Unescaped<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(Unescaped(Cow::Borrowed(&[])))
    }
}

impl<'de> Visitor<'de> for Unescaped<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_borrowed_bytes<E: Error>(self, bytes: &'de [u8]) -> Result<Self, E> {
        Ok(Self(Cow::Borrowed(bytes)))
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Self, E> {
        Ok(Self(Cow::Owned(bytes.to_vec())))
    }
}
