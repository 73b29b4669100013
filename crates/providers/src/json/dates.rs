//! Readers of times and dates.

use std::ops::{Range, RangeInclusive};

use hookfold_schemas::{Amount, Date, Delivery, Timestamp};

use super::Field;
use super::split::Problem;

/// The years 1980 to 2199. Placeholder times lie outside this range, and so does a date such as `20260921` if it is
/// read as a Unix time.
const PLAUSIBLE_MILLIS: Range<i64> = 315_532_800_000..7_258_118_400_000;
const PLAUSIBLE_YEARS: RangeInclusive<i16> = 1900..=2199;
const MILLIS_PER_HOUR: i64 = 3_600_000;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// The letters `d`, `m` and `y`, in the order in which a date has its day, month and year.
type DateOrder = [u8; 3];

/// A time of day with its offset, or a Unix time in seconds or any finer unit.
pub(crate) fn time(field: &Field) -> Result<Timestamp, Problem> {
    let text = field.scalar()?;
    let text = text.trim();
    let is_plausible = |millis: &i64| PLAUSIBLE_MILLIS.contains(millis);
    let millis = match unix_thousandths(text) {
        // Try each unit in turn. At most one of them can give a plausible time.
        Some(thousandths) => {
            (0..4).filter_map(|unit| i64::try_from(thousandths / 1000_i128.pow(unit)).ok()).find(is_plausible)
        }
        None => Some(with_offset(text).ok_or("is neither a time with an offset nor a Unix time")?.0),
    };
    millis.filter(is_plausible).map(Timestamp).ok_or("is not a time in the years 1980 to 2199".into())
}

/// Replaces a time that is over an hour after its delivery with the delivery's time. Fields are ordered by this time,
/// so one far in the future would outrank every later update.
pub(crate) fn clamp_to_delivery(field: Field, stated: Timestamp, delivery: &Delivery) -> Timestamp {
    let sent = delivery.signed_at.unwrap_or(delivery.received_at);
    if stated.0.saturating_sub(sent.0) <= MILLIS_PER_HOUR {
        return stated;
    }
    field.warn("is more than an hour after the delivery, so the delivery's time counts instead");
    sent
}

/// Parses a decimal number, and returns it multiplied by 1000.
fn unix_thousandths(text: &str) -> Option<i128> {
    if let Ok(whole) = text.parse::<i64>() {
        return Some(i128::from(whole) * 1000);
    }
    let plain = text.parse::<Amount>().ok()?.to_string();
    let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
    format!("{whole}{fraction:0<3.3}").parse().ok()
}

fn with_offset(text: &str) -> Option<Timestamp> {
    let by_email_rules =
        || jiff::fmt::rfc2822::parse(text).ok().map(|time| Timestamp(time.timestamp().as_millisecond()));
    text.parse().ok().or_else(|| with_joined_offset(text)?.parse().ok()).or_else(by_email_rules)
}

/// Turns `… UTC`, `… +0700`, `… GMT+7` and `… +0000 UTC` into the forms of RFC 3339.
fn with_joined_offset(text: &str) -> Option<String> {
    let text = text.to_ascii_uppercase().replace("GMT", "UTC");
    let (before, after) = text.split_once("UTC").or_else(|| text.rsplit_once(' '))?;
    let before = before.trim_end();
    let offset = after.trim();
    if offset.is_empty() && before.rsplit(' ').next()?.starts_with(['+', '-']) {
        return with_joined_offset(before);
    }
    Some(match offset.as_bytes() {
        [] => format!("{before}Z"),
        [b'+' | b'-', _] | [b'+' | b'-', _, b':', _, _] => {
            format!("{before}{}0{}", &offset[..1], &offset[1..])
        }
        [b'+' | b'-' | b'Z', ..] => format!("{before}{offset}"),
        _ => return None,
    })
}

pub(crate) fn iso_date(field: &Field) -> Result<Date, Problem> {
    date(field, Some("ymd"))
}

/// A date of birth cannot lie after the day of its delivery, in any time zone.
pub(crate) fn check_birth_date(date: Date, delivery: &Delivery) -> Result<Date, Problem> {
    let tomorrow = delivery.received_at.0 / (24 * MILLIS_PER_HOUR) + 1;
    if i64::from(date.0) > tomorrow { Err("lies in the future".into()) } else { Ok(date) }
}

/// Reads a date in the order of `pattern`, such as `MM/DD/YYYY`. Without a pattern, the day comes first. An ISO date is
/// always accepted.
pub(crate) fn date(field: &Field, pattern: Option<&str>) -> Result<Date, Problem> {
    let text = field.scalar()?;
    let order = pattern.map_or(Some(*b"dmy"), order_of);
    let mut readings = order.into_iter().chain([*b"ymd"]).filter_map(|order| in_order(text.trim(), order));
    readings.next().ok_or_else(|| match order {
        Some(order) => {
            let order = order.escape_ascii().to_string().to_uppercase();
            format!("is not a date in the order {order}, in the years 1900 to 2199").into()
        }
        None => "is in a stated format that does not name a day, a month and a year".into(),
    })
}

fn order_of(pattern: &str) -> Option<DateOrder> {
    let pattern = pattern.to_ascii_lowercase();
    let mut order = *b"dmy";
    order.sort_by_key(|letter| pattern.find(char::from(*letter)));
    order.iter().all(|letter| pattern.contains(char::from(*letter))).then_some(order)
}

fn in_order(text: &str, mut order: DateOrder) -> Option<Date> {
    let parts = parts(text, order)?;
    // If the month is written as a name, its position overrides the stated order.
    if let Some(place) = parts.iter().position(|part| month_named(part).is_some()) {
        let month = order.iter().position(|letter| *letter == b'm')?;
        order.swap(place, month);
    }
    let part = |letter| Some(parts[order.iter().position(|found| *found == letter)?]);
    let short = |part: &str| part.parse().ok().filter(|_| part.len() <= 2);
    let year = part(b'y')?.parse().ok().filter(|year| PLAUSIBLE_YEARS.contains(year))?;
    Date::from_ymd(
        year,
        part(b'm').and_then(|month| short(month).or(month_named(month)))?,
        short(part(b'd')?)?,
    )
}

/// The three parts of a date, which a time of day may follow.
fn parts(text: &str, order: DateOrder) -> Option<[&str; 3]> {
    let is_compact = text.bytes().take_while(u8::is_ascii_digit).count() == 8;
    let mut rest = text;
    let parts = order.map(|letter| {
        rest = rest.trim_start_matches(['-', '/', '.', ' ', ',']);
        let is_number = rest.starts_with(|first: char| first.is_ascii_digit());
        let is_alike = |byte: &u8| if is_number { byte.is_ascii_digit() } else { byte.is_ascii_alphabetic() };
        let width = if letter == b'y' { 4 } else { 2 };
        let length =
            rest.bytes().take_while(is_alike).take(if is_compact { width } else { usize::MAX }).count();
        let part;
        (part, rest) = rest.split_at(length);
        part
    });
    (rest.is_empty() || rest.starts_with(['T', ' '])).then_some(parts)
}

fn month_named(name: &str) -> Option<i8> {
    let is_named = |month: &str| {
        name.len() >= 3 && month.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name))
    };
    (1..).zip(MONTHS).find(|(_, month)| is_named(month)).map(|(number, _)| number)
}
