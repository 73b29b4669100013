//! A time or date that is read is plausible, is the one that was sent, and reads the same once printed.

use hookfold_schemas::{Date, Timestamp};
use serde_json::Value;

use crate::reading::user_with;

/// The input is a time or date, and after `|` perhaps its stated format.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        "2026-09-21T14:13:20.123456Z",
        "2026-09-21 21:13:20 +0700",
        "2026-09-21 14:13:20 +0000 UTC",
        "2026-09-21 21:13:20 GMT+7",
        "Mon, 21 Sep 2026 14:13:20 GMT",
        "1790000000",
        "1790000000.25",
        "1790000000000000000",
        "20011012",
        "12 Oct 2001",
        "03-08-1998",
        "08 03 1998|MM DD YYYY",
    ];
    texts.map(Vec::from).into()
}

pub(crate) fn check(input: &[u8]) {
    let Ok(input) = str::from_utf8(input) else { return };
    let (text, format) = input.split_once('|').unwrap_or((input, ""));
    let (time, date) = read(text, format);
    check_time(text, time);
    check_date(text, format, date);
}

fn read(text: &str, format: &str) -> (Option<Timestamp>, Option<Date>) {
    let [text, format] = [text, format].map(Value::from);
    let fields = format!(r#""tier_end_date":{text},"date_of_birth":{text},"date_of_birth_format":{format}"#);
    let (user, _) = user_with(&fields).expect("no date is essential");
    (user.tier.and_then(|tier| tier.ends_at), user.profile.and_then(|profile| profile.date_of_birth))
}

fn is_plausible(time: &Timestamp) -> bool {
    let printed = time.to_string();
    printed.ends_with('Z') && ("1980".."2200").contains(&printed.as_str())
}

fn check_time(text: &str, time: Option<Timestamp>) {
    if let Ok(standard) = text.parse::<jiff::Timestamp>() {
        assert_eq!(time, Some(Timestamp(standard.as_millisecond())).filter(is_plausible));
    }
    let Some(time) = time else { return };
    assert!(is_plausible(&time), "{time}");
    if let Ok(number) = text.trim().parse::<f64>() {
        let is_its_unit = |millis_per_unit: &f64| (number * millis_per_unit - time.0 as f64).abs() < 1.01;
        assert!([1e3, 1.0, 1e-3, 1e-6].iter().any(is_its_unit), "{time}");
    }
    for spelling in [time.to_string(), time.0.to_string()] {
        assert_eq!(read(&spelling, "").0, Some(time));
    }
}

fn check_date(text: &str, format: &str, date: Option<Date>) {
    let Some(date) = date else { return };
    let printed = date.to_string();
    let civil: jiff::civil::Date = printed.parse().expect("a date prints in ISO form");
    assert!((1900..2200).contains(&civil.year()), "{date}");
    let month_name = civil.strftime("%b").to_string().to_ascii_lowercase();
    let has = |part: String| text.to_ascii_lowercase().contains(&part);
    let has_month = has(civil.month().to_string()) || has(month_name);
    assert!(has(civil.year().to_string()) && has_month && has(civil.day().to_string()), "{date}");
    // A stated format may put the year first and the day second. Without one, ISO has one meaning.
    assert_eq!(read(&printed, "").1, Some(date));
    if let (Ok(iso), "", [_, _, _, _, b'-', ..]) =
        (text.parse::<jiff::civil::Date>(), format, text.as_bytes())
    {
        assert_eq!(civil, iso);
    }
}
