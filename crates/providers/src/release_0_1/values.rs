//! Release 0.1.0's readers of single values. Each takes a value's JSON text, and gives `None` where it failed.

use hookfold_schemas::{Amount, Date, Timestamp};

use crate::json::split::{self, scalar};

pub(super) struct Object<'a>(split::Members<'a>);

impl<'a> Object<'a> {
    pub(super) fn of(json: &'a str) -> Option<Self> {
        split::object(json).ok().map(Self)
    }

    pub(super) fn is_null(&self, name: &str) -> bool {
        split::field(&self.0, name) == Some("null")
    }

    pub(super) fn value(&self, name: &str) -> Option<&'a str> {
        split::field(&self.0, name).filter(|json| *json != "null")
    }

    pub(super) fn any(&self, names: &[&str]) -> Option<&'a str> {
        names.iter().find_map(|name| self.value(name))
    }

    pub(super) fn get<T>(&self, name: &str, read: impl FnOnce(&'a str) -> Option<T>) -> Option<T> {
        self.value(name).and_then(read)
    }

    /// Returns `None` if the delivery is refused, and `Some(None)` if the field is absent.
    pub(super) fn exact<T>(&self, name: &str, read: impl FnOnce(&'a str) -> Option<T>) -> Option<Option<T>> {
        self.value(name).map_or(Some(None), |json| read(json).map(Some))
    }
}

pub(super) fn text(json: &str) -> Option<String> {
    scalar(json).ok().map(Into::into)
}

pub(super) fn word(json: &str) -> Option<String> {
    Some(scalar(json).ok()?.trim().to_ascii_lowercase()).filter(|word| !word.is_empty())
}

pub(super) fn code(json: &str) -> Option<String> {
    Some(scalar(json).ok()?.trim().to_ascii_uppercase()).filter(|code| (1..=32).contains(&code.len()))
}

pub(super) fn id(json: &str) -> Option<String> {
    text(json).filter(|id| id.len() <= 256 && !id.trim().is_empty() && !id.contains('\u{fffd}'))
}

pub(super) fn decimal(json: &str) -> Option<Amount> {
    scalar(json).ok()?.trim().parse().ok()
}

pub(super) fn amount(json: &str) -> Option<Amount> {
    decimal(json).filter(|amount| *amount >= Amount::ZERO)
}

pub(super) fn count(json: &str) -> Option<i64> {
    amount(json)?.to_integer()
}

pub(super) fn time(json: &str) -> Option<Timestamp> {
    let text = scalar(json).ok()?;
    let time = unix_time(text.trim()).or_else(|| text.trim().parse().ok());
    time.filter(|time| (-62_135_596_800_000..=253_402_300_799_999).contains(&time.0))
}

fn unix_time(text: &str) -> Option<Timestamp> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let whole: i64 = whole.parse().ok()?;
    let thousandths =
        fraction.bytes().chain(*b"000").take(3).fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
    Some(Timestamp(if whole >= 100_000_000_000 { whole } else { whole * 1000 + thousandths }))
}

pub(super) fn iso_date(json: &str) -> Option<Date> {
    in_order(&scalar(json).ok()?, *b"ymd")
}

pub(super) fn date(json: &str, pattern: Option<&str>) -> Option<Date> {
    let text = scalar(json).ok()?;
    let order = pattern.filter(|pattern| !pattern.trim().is_empty()).map_or(Some(*b"dmy"), order_of);
    let as_iso = || text.contains(['-', '/', '.']).then(|| in_order(&text, *b"ymd")).flatten();
    order.and_then(|order| in_order(&text, order)).or_else(as_iso)
}

fn order_of(pattern: &str) -> Option<[u8; 3]> {
    let pattern = pattern.to_ascii_lowercase();
    let mut order = *b"dmy";
    order.sort_by_key(|letter| pattern.find(char::from(*letter)));
    order.iter().all(|letter| pattern.contains(char::from(*letter))).then_some(order)
}

fn in_order(text: &str, order: [u8; 3]) -> Option<Date> {
    let mut rest = text.trim().split(['T', ' ']).next().filter(|date| date.is_ascii())?;
    let mut year = 0;
    let mut month = 0;
    let mut day = 0;
    for letter in order {
        let width = if letter == b'y' { 4 } else { 2 };
        let digits = rest.bytes().take(width).take_while(u8::is_ascii_digit).count();
        let (number, tail) = rest.split_at(digits);
        rest = tail.strip_prefix(['-', '/', '.']).unwrap_or(tail);
        match letter {
            b'y' => year = number.parse().ok().filter(|year| digits == 4 && *year > 0)?,
            b'm' => month = number.parse().ok()?,
            _ => day = number.parse().ok()?,
        }
    }
    rest.is_empty().then(|| Date::from_ymd(year, month, day))?
}
