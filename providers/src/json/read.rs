//! Readers of single values. Each takes a value's JSON text.

use std::borrow::Cow;
use std::collections::BTreeMap;

use hookfold_schemas::{Amount, AmountError};

use super::split;

const MAX_ID_BYTES: usize = 256;
const MAX_CODE_BYTES: usize = 32;

/// What is wrong with a value, worded to follow its path. It never quotes the value.
pub(crate) type Problem = Cow<'static, str>;

/// A string's content, or a number's digits.
pub(super) fn scalar(raw: &str) -> Result<Cow<'_, str>, Problem> {
    match raw.as_bytes().first() {
        Some(b'-' | b'0'..=b'9') => Ok(Cow::Borrowed(raw)),
        _ => split::string(raw).ok_or(Cow::Borrowed("is neither text nor a number")),
    }
}

pub(crate) fn text(raw: &str) -> Result<String, Problem> {
    scalar(raw).map(Cow::into_owned)
}

/// A type or status, in lower case.
pub(crate) fn word(raw: &str) -> Result<String, Problem> {
    Ok(not_blank(&scalar(raw)?)?.to_ascii_lowercase())
}

/// A currency, an asset or the like, in upper case.
pub(crate) fn code(raw: &str) -> Result<String, Problem> {
    Ok(within(not_blank(&scalar(raw)?)?, MAX_CODE_BYTES)?.to_ascii_uppercase())
}

pub(crate) fn id(raw: &str) -> Result<String, Problem> {
    let id = text(raw)?;
    not_blank(within(&id, MAX_ID_BYTES)?)?;
    // Two different ids could be repaired into the same one, and merge two customers' orders.
    if id.contains(char::REPLACEMENT_CHARACTER) {
        return Err("has a damaged character".into());
    }
    Ok(id)
}

pub(crate) fn decimal(raw: &str) -> Result<Amount, Problem> {
    scalar(raw)?.trim().parse().map_err(|error: AmountError| error.to_string().into())
}

/// An amount of money, which cannot be negative.
pub(crate) fn amount(raw: &str) -> Result<Amount, Problem> {
    let amount = decimal(raw)?;
    if amount < Amount::ZERO { Err("is negative".into()) } else { Ok(amount) }
}

/// A quantity, or an amount of money in hundredths.
pub(crate) fn count(raw: &str) -> Result<i64, Problem> {
    amount(raw)?.to_integer().ok_or("is not a whole number below 2^63".into())
}

/// The JSON that a string holds, or the value itself if it is not a string.
pub(crate) fn embedded(raw: &str) -> Result<Cow<'_, str>, Problem> {
    let Some(text) = split::string(raw) else { return Ok(Cow::Borrowed(raw)) };
    split::check_depth(&text)?;
    Ok(Cow::Owned(split::value(&text)?.to_owned()))
}

/// Embedded JSON, written one way whatever its spacing and key order. Numbers keep their digits.
pub(crate) fn canonical_json(raw: &str) -> Result<String, Problem> {
    let mut out = String::with_capacity(raw.len());
    write_canonical(&embedded(raw)?, &mut out)?;
    Ok(out)
}

fn write_canonical(raw: &str, out: &mut String) -> Result<(), Problem> {
    let quoted = |text: &str| serde_json::to_string(text).expect("any text can be a JSON string");
    if raw.starts_with('{') {
        let fields = split::object(raw)?.into_iter().map(|(key, raw)| (split::replace_surrogates(&key), raw));
        out.push('{');
        for (index, (key, raw)) in fields.collect::<BTreeMap<_, _>>().into_iter().enumerate() {
            out.extend([if index > 0 { "," } else { "" }, &quoted(&key), ":"]);
            write_canonical(raw, out)?;
        }
        out.push('}');
    } else if raw.starts_with('[') {
        out.push('[');
        for (index, raw) in split::array(raw)?.into_iter().enumerate() {
            out.push_str(if index > 0 { "," } else { "" });
            write_canonical(raw, out)?;
        }
        out.push(']');
    } else if let Some(Cow::Owned(unescaped)) = split::string(raw) {
        out.push_str(&quoted(&unescaped));
    } else {
        out.push_str(raw);
    }
    Ok(())
}

fn not_blank(text: &str) -> Result<&str, Problem> {
    Some(text.trim()).filter(|text| !text.is_empty()).ok_or("is blank".into())
}

fn within(text: &str, limit: usize) -> Result<&str, Problem> {
    if text.len() > limit { Err(format!("is longer than {limit} bytes").into()) } else { Ok(text) }
}
