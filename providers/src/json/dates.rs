//! Readers of times and dates.

use std::ops::RangeInclusive;

use hookfold_schemas::{Date, Timestamp};

use super::read::{Problem, scalar};

/// The years 1 to 9999, beyond which other languages' Avro readers fail.
const MILLIS_RANGE: RangeInclusive<i64> = -62_135_596_800_000..=253_402_300_799_999;
/// As seconds this is the year 5138, and as milliseconds 1973.
const SMALLEST_MILLIS: i64 = 100_000_000_000;

/// RFC 3339 with any offset, or seconds or milliseconds since the epoch.
pub(crate) fn time(raw: &str) -> Result<Timestamp, Problem> {
    let text = scalar(raw)?;
    let text = text.trim();
    let millis = epoch_millis(text).or_else(|| text.parse().ok().map(|Timestamp(millis)| millis));
    let time = millis.filter(|millis| MILLIS_RANGE.contains(millis)).map(Timestamp);
    time.ok_or("is neither a time with an offset nor a Unix time".into())
}

fn epoch_millis(text: &str) -> Option<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !is_digits(whole) || !is_digits(fraction) {
        return None;
    }
    let whole: i64 = whole.parse().ok()?;
    let thousandths =
        fraction.bytes().chain(*b"000").take(3).fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
    Some(if whole >= SMALLEST_MILLIS { whole } else { whole * 1000 + thousandths })
}

pub(crate) fn iso_date(raw: &str) -> Result<Date, Problem> {
    in_order(&scalar(raw)?, *b"ymd").ok_or("is not a date of the form YYYY-MM-DD".into())
}

/// A date in the order of `pattern` (such as `MM/DD/YYYY`), or day first without one. ISO always passes.
pub(crate) fn date(raw: &str, pattern: Option<&str>) -> Result<Date, Problem> {
    let text = scalar(raw)?;
    let order = pattern.filter(|pattern| !pattern.trim().is_empty()).map_or(Some(*b"dmy"), order_of);
    let is_iso = || text.contains(['-', '/', '.']).then(|| in_order(&text, *b"ymd")).flatten();
    order.and_then(|order| in_order(&text, order)).or_else(is_iso).ok_or_else(|| match order {
        Some(order) => {
            format!("is not a date in the order {}", order.escape_ascii().to_string().to_uppercase()).into()
        }
        None => "is in a date_of_birth_format that does not name a day, a month and a year".into(),
    })
}

fn order_of(pattern: &str) -> Option<[u8; 3]> {
    let pattern = pattern.to_ascii_lowercase();
    let mut order = *b"dmy";
    order.sort_by_key(|letter| pattern.find(char::from(*letter)));
    order.iter().all(|letter| pattern.contains(char::from(*letter))).then_some(order)
}

fn in_order(text: &str, order: [u8; 3]) -> Option<Date> {
    // A time of day may follow.
    let mut rest = text.trim().split(['T', ' ']).next().filter(|date| date.is_ascii())?;
    let (mut year, mut month, mut day) = (0, 0, 0);
    for letter in order {
        let width = if letter == b'y' { 4 } else { 2 };
        let digits = rest.bytes().take(width).take_while(u8::is_ascii_digit).count();
        let (number, tail) = rest.split_at(digits);
        rest = tail.strip_prefix(['-', '/', '.']).unwrap_or(tail);
        match letter {
            // A year of two digits is ambiguous.
            b'y' => year = number.parse().ok().filter(|year| digits == 4 && *year > 0)?,
            b'm' => month = number.parse().ok()?,
            _ => day = number.parse().ok()?,
        }
    }
    rest.is_empty().then(|| Date::from_ymd(year, month, day))?
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}
