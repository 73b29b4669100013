//! Readers of text, ids and money.

use hookfold_schemas::{Amount, Money};

use super::split::Problem;
use super::{Field, Strictness};
use crate::Unreadable;

impl Field<'_> {
    pub(crate) fn optional_text(&self) -> Option<String> {
        self.optional(text)
    }
}

/// The limit on an entity's id, and on each part of an identity.
pub const MAX_ID_BYTES: usize = 256;
const MAX_CODE_BYTES: usize = 32;
/// Beyond this, a float cannot hold every whole number.
const MAX_EXACT_FLOAT: u64 = 1 << 53;

/// Reads a string unchanged, or a number as its digits. The number `7.0` becomes `7`.
pub(crate) fn text(field: &Field) -> Result<String, Problem> {
    if field.is_number() { numbered(field) } else { field.scalar().map(Into::into) }
}

/// Reads an id that is really a number, so that even the string `7.0` becomes `7`.
pub(crate) fn numbered(field: &Field) -> Result<String, Problem> {
    let text = field.scalar()?;
    let is_like_a_float = text.contains('.') || field.is_number() && text.contains(['e', 'E']);
    let Some(number) = is_like_a_float.then(|| text.trim().parse::<Amount>().ok()) else {
        return Ok(text.into());
    };
    match number.and_then(Amount::to_integer) {
        Some(whole) if whole.unsigned_abs() <= MAX_EXACT_FLOAT => Ok(whole.to_string()),
        _ if field.is_number() && number.is_none_or(|number| !number.to_string().contains('.')) => {
            Err("is a number written as a float, and may have lost digits".into())
        }
        _ => Ok(text.into()),
    }
}

/// A type or status, in lower case.
pub(crate) fn word(field: &Field) -> Result<String, Problem> {
    Ok(field.scalar()?.trim().to_ascii_lowercase())
}

/// A short code, such as a crypto asset's, in upper case.
pub(crate) fn code(field: &Field) -> Result<String, Problem> {
    let code = upper_case(field)?;
    if !code.is_ascii() {
        field.warn("has a character that is not ASCII, and is kept as it is");
    }
    Ok(code)
}

/// A fiat currency.
pub(crate) fn currency(field: &Field) -> Result<String, Problem> {
    let code = upper_case(field)?;
    if code.len() != 3 || !code.bytes().all(|letter| letter.is_ascii_alphabetic()) {
        field.warn("is not a currency code of three letters, and is kept as it is");
    }
    Ok(code)
}

fn upper_case(field: &Field) -> Result<String, Problem> {
    Ok(within(field.scalar()?.trim(), MAX_CODE_BYTES)?.to_ascii_uppercase())
}

/// Part of a key or of an identity, so it stays exactly as sent.
pub(crate) fn id(field: &Field) -> Result<String, Problem> {
    let id = field.scalar()?;
    // Two different ids could be repaired into the same one, and merge two customers' orders.
    if within(&id, MAX_ID_BYTES)?.contains(char::REPLACEMENT_CHARACTER) {
        return Err("has a damaged character".into());
    }
    Ok(id.into())
}

/// The id of a user or order. Another spelling of it is another entity, so an odd one gets a warning.
pub(crate) fn entity_id(field: &Field) -> Result<String, Problem> {
    let id = id(field)?;
    let is_invisible =
        |character: char| character.is_whitespace() || matches!(character, '\u{200b}' | '\u{feff}');
    if id.starts_with(is_invisible) || id.ends_with(is_invisible) {
        field.warn("has white space at an end, which stays in the key");
    } else if (id.contains('.') || field.is_number() && id.contains(['e', 'E']))
        && id.parse::<Amount>().is_ok()
    {
        field.warn("is a number with a fraction or an exponent, which stays in the key");
    }
    Ok(id)
}

/// Pairs an amount with its currency. If the currency is optional and missing, the amount is left out with a warning.
pub(crate) fn money(
    amount: Option<Amount>,
    currency: Field,
    strictness: Strictness,
    read: fn(&Field) -> Result<String, Problem>,
) -> Result<Option<Money>, Unreadable> {
    let Some(amount) = amount else { return Ok(None) };
    if strictness == Strictness::Optional && currency.is_blank() {
        currency.warn("is missing, so its amount is left out");
    }
    Ok(currency.read(strictness, read)?.map(|currency| Money { amount, currency }))
}

fn within(text: &str, limit: usize) -> Result<&str, Problem> {
    if text.len() > limit { Err(format!("is longer than {limit} bytes").into()) } else { Ok(text) }
}
