//! Readers of numbers. Each reads a spelling that has one meaning, and refuses one that has two.

use std::borrow::Cow;

use hookfold_schemas::{Amount, AmountError};

use super::Field;
use super::split::Problem;

/// A 64-bit float prints with no more digits than this.
const FLOAT_DIGITS: usize = 17;
/// Rounding may change a number by less than one part in this many.
const NOISE_RATIO: u128 = 1_000_000_000_000;

/// A number of either sign, such as a balance.
pub(crate) fn decimal(field: &Field) -> Result<Amount, Problem> {
    let text = field.scalar()?;
    let number = plain(&text)?;
    match number.parse() {
        Err(error @ AmountError::TooPrecise) => {
            let rounded = without_noise(&number, 18).ok_or_else(|| error.to_string())?;
            field.warn("was rounded to 18 decimal places, as floating-point noise");
            Ok(rounded)
        }
        parsed => parsed.map_err(|error| error.to_string().into()),
    }
}

/// An amount of money or of tokens, which cannot be negative.
pub(crate) fn amount(field: &Field) -> Result<Amount, Problem> {
    decimal(field).and_then(not_negative)
}

/// A quantity, or a type's number.
pub(crate) fn count(field: &Field) -> Result<i64, Problem> {
    whole(plain(&field.scalar()?)?.parse())
}

/// An amount of money in hundredths.
pub(crate) fn hundredths(field: &Field) -> Result<i64, Problem> {
    minor_units(field, "hundredths")
}

/// An amount of money in a currency's smallest unit. `units` is that unit's name in messages.
pub(crate) fn minor_units(field: &Field, units: &str) -> Result<i64, Problem> {
    let text = field.scalar()?;
    let number = plain(&text)?;
    match whole(number.parse()) {
        Ok(1..) if may_be_major_units(&number) => {
            Err(format!("has decimals where {units} belong, so it may be in major units").into())
        }
        Err(problem) => {
            let rounded =
                without_noise(&number, 0).and_then(|rounded| whole(Ok(rounded)).ok()).ok_or(problem)?;
            field.warn(&format!("was rounded to whole {units}, as floating-point noise"));
            Ok(rounded)
        }
        read => read,
    }
}

/// A whole float prints with one zero, as `25.0`. More zeros suggest a price such as `25.00`, or thousands such as
/// `25.000`.
fn may_be_major_units(number: &str) -> bool {
    let fraction = number.split_once('.').map_or("", |(_, fraction)| fraction);
    fraction.len() >= 2 && fraction.bytes().all(|digit| digit == b'0')
}

fn not_negative(amount: Amount) -> Result<Amount, Problem> {
    if amount < Amount::ZERO { Err("is negative".into()) } else { Ok(amount) }
}

fn whole(parsed: Result<Amount, AmountError>) -> Result<i64, Problem> {
    let amount = not_negative(parsed.map_err(|error| error.to_string())?)?;
    amount.to_integer().ok_or("is not a whole number below 2^63".into())
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Removes thousands separators, and makes the decimal mark a point. Text that is not a number is returned unchanged.
fn plain(text: &str) -> Result<Cow<'_, str>, Problem> {
    let text = text.trim();
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let is_common = [whole, fraction].iter().all(|part| !part.is_empty() && is_digits(part));
    if is_common || text.parse::<Amount>() != Err(AmountError::NotANumber) {
        return Ok(text.into());
    }
    let (sign, unsigned) = text.split_at(usize::from(text.starts_with(['-', '+'])));
    // The last point or comma is the decimal mark, unless there are several of its kind.
    let mark = unsigned.rfind(['.', ',']).filter(|at| unsigned.matches(&unsigned[*at..=*at]).count() == 1);
    let (whole, fraction) = mark.map_or((unsigned, ""), |at| (&unsigned[..at], &unsigned[at + 1..]));
    let Some(digits) =
        ungrouped(whole).filter(|digits| is_digits(fraction) && digits.len() + fraction.len() > 0)
    else {
        return Ok(text.into());
    };
    if fraction.len() == 3 && is_first_group(whole) {
        return Err("has a comma that may mark thousands or decimals".into());
    }
    let or_zero = |digits| if str::is_empty(digits) { "0" } else { digits };
    Ok(format!("{sign}{}.{}", or_zero(&digits), or_zero(fraction)).into())
}

fn is_first_group(digits: &str) -> bool {
    (1..=3).contains(&digits.len()) && is_digits(digits) && !digits.starts_with('0')
}

/// Reads `1,234,567`, India's `12,34,567`, and the same with points, spaces or apostrophes.
fn ungrouped(whole: &str) -> Option<String> {
    let Some(separator) = whole.chars().find(|character| !character.is_ascii_digit()) else {
        return Some(whole.to_owned());
    };
    let groups: Vec<_> = whole.split(separator).collect();
    let [first, middle @ .., last] = &groups[..] else { return None };
    let are_all = |length| middle.iter().all(|group| group.len() == length);
    let is_grouped =
        is_first_group(first) && last.len() == 3 && (are_all(3) || separator == ',' && are_all(2));
    let is_separator = matches!(separator, ',' | '.' | ' ' | '\'' | '’' | '\u{a0}' | '\u{202f}');
    Some(groups.concat()).filter(|digits| is_grouped && is_separator && is_digits(digits))
}

/// Rounds the number to `places` decimal places, but only if all that this removes is a float's rounding error.
fn without_noise(number: &str, places: i32) -> Option<Amount> {
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (sign, unsigned) = mantissa.split_at(usize::from(mantissa.starts_with(['-', '+'])));
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, "0"));
    if [whole, fraction].iter().any(|part| part.is_empty() || !is_digits(part)) {
        return None;
    }
    let fraction = fraction.trim_end_matches('0');
    let digits = [whole, fraction].concat();
    let significant = Some(digits.trim_start_matches('0')).filter(|digits| digits.len() <= FLOAT_DIGITS)?;

    let excess_places =
        i64::try_from(fraction.len()).ok()? - i64::from(exponent.parse::<i32>().ok()?) - i64::from(places);
    let unit = 10_u128.checked_pow(excess_places.try_into().ok()?)?;
    let exact: u128 = significant.parse().ok()?;
    let rounded = (exact + unit / 2) / unit;
    let is_noise = (rounded * unit).abs_diff(exact) * NOISE_RATIO < exact;
    format!("{sign}{rounded}e-{places}").parse().ok().filter(|_| is_noise)
}
