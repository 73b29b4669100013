//! An amount that is read has exactly the digits that were sent, or else a warning that it was rounded.

use hookfold_schemas::Amount;
use serde_json::{Number, Value};

use crate::reading::{read, user_with};

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let texts = "82.50|-8.25e1|2599.0|25.00|1,234.50|1.234,50|12,34,567|1 234|1'000'000.5|.50|1,000|\
                 2598.9999999999995|1.2345678901234567e-5|99999999999999999999.999999999999999999|0e100";
    texts.split('|').map(Vec::from).collect()
}

pub(crate) fn check(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let exact = Decimal::strictly(text);
    match text.parse::<Amount>() {
        Ok(amount) => {
            assert_eq!(Some(Decimal::of(amount)), exact);
            assert_eq!(amount.to_string().parse(), Ok(amount));
        }
        Err(error) => assert!(!exact.is_some_and(|exact| exact.fits(text)), "{error}"),
    }

    let quoted = Value::from(text).to_string();
    let decimal = as_decimal(&quoted);
    let hundredths = as_hundredths(&quoted);
    if text.parse::<Number>().is_ok() {
        assert_eq!((as_decimal(text), as_hundredths(text)), (decimal, hundredths), "quotes changed a number");
    }
    if let Ok(amount) = text.parse() {
        assert_eq!(decimal, Some((amount, false)));
    }
    for (amount, is_rounded) in decimal.into_iter().chain(hundredths) {
        let read = Decimal::of(amount);
        let mut meanings = meanings(text).into_iter();
        let is_right = |meant: Decimal| if is_rounded { read.is_noise_of(&meant) } else { read == meant };
        assert!(meanings.any(is_right), "it was read as {amount}");
    }
}

/// The number, and whether it was rounded.
fn as_decimal(json: &str) -> Option<(Amount, bool)> {
    let (user, warnings) = user_with(&format!(r#""balance":{json}"#)).expect("a balance is not essential");
    Some((user.balance?.points, !warnings.is_empty()))
}

fn as_hundredths(json: &str) -> Option<(Amount, bool)> {
    let body = format!(r#"{{"reference":"a","status":"successful","currency":"ZAR","amount":{json}}}"#);
    let event = read("carry1st", body.as_bytes()).ok()?.expect("it is no ping").event;
    let order = event.order.expect("it is an order");
    let minor = order.total_minor.expect("a completion has an amount");
    assert!(minor >= 0);
    let major = Decimal::of(order.total.expect("a completion has a total").amount);
    assert_eq!(Some(major), Decimal::strictly(&format!("{minor}e-2")));
    Some((minor.to_string().parse().expect("an integer is an amount"), !event.warnings.is_empty()))
}

/// What a person could mean: the last point or comma is the decimal mark, or there is none.
fn meanings(text: &str) -> Vec<Decimal> {
    let text = text.trim();
    if let Some(only) = Decimal::strictly(text) {
        return vec![only];
    }
    let is_allowed =
        |character: char| character.is_ascii_digit() || ".,'’ \u{a0}\u{202f}".contains(character);
    assert!(text.strip_prefix(['+', '-']).unwrap_or(text).chars().all(is_allowed), "it is no number");
    let digits = |text: &str| text.replace(|character: char| !character.is_ascii_digit(), "");
    let sign = if text.starts_with('-') { "-" } else { "" };
    let (whole, fraction) = text.rsplit_once(['.', ',']).unwrap_or((text, ""));
    let mut spellings = vec![format!("{sign}0{}.{}0", digits(whole), digits(fraction))];
    if fraction.len() == 3 {
        spellings.push(format!("{sign}{}", digits(text)));
    }
    spellings.iter().filter_map(|spelling| Decimal::strictly(spelling)).collect()
}

/// `digits` × 10^`exponent`, with no zero at either end. It is made by handling text alone.
#[derive(Debug, Default, PartialEq)]
struct Decimal {
    is_negative: bool,
    digits: String,
    exponent: i64,
}

impl Decimal {
    fn of(amount: Amount) -> Self {
        Self::strictly(&amount.to_string()).expect("an amount prints as a number")
    }

    /// Reads `[+-]digits[.digits][e[+-]digits]`.
    fn strictly(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let unsigned = mantissa.strip_prefix(['+', '-']).unwrap_or(mantissa);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, "0"));
        let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
        let exponent = exponent.parse::<i32>().ok().filter(|_| is_digits(whole) && is_digits(fraction))?;
        let all = [whole, fraction].concat();
        let zeros = all.len() - all.trim_end_matches('0').len();
        Some(match all.trim_matches('0') {
            "" => Self::default(),
            digits => Self {
                is_negative: text.starts_with('-'),
                digits: digits.to_owned(),
                exponent: i64::from(exponent) + zeros as i64 - fraction.len() as i64,
            },
        })
    }

    /// Whether it is within every limit of `Amount`, as `text` spells it.
    fn fits(&self, text: &str) -> bool {
        let written = text.split_once(['e', 'E']).map_or(Ok(0), |(_, exponent)| exponent.parse::<i64>());
        let is_short = text.len() <= 100 && written.is_ok_and(|exponent| exponent.abs() <= 100);
        is_short && self.exponent >= -18 && self.exponent + self.digits.len() as i64 <= 20
    }

    /// A float is precise enough to check a bound of one part in 10^12.
    fn is_noise_of(&self, sent: &Self) -> bool {
        let float =
            |it: &Self| format!("0{}e{}", it.digits, it.exponent).parse::<f64>().expect("it is a number");
        let is_close = (float(self) - float(sent)).abs() < float(sent) * 1.001e-12;
        is_close && sent.digits.len() <= 17 && self.is_negative == sent.is_negative
    }
}
