//! The rules for what senders really send.

use Outcome::{LeftOut, Malformed, Read, Warned};
use serde_json::{Value, json};

use crate::{fixture, read};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Outcome<'a> {
    Read(&'a str),
    /// Read, with a warning that names the field.
    Warned(&'a str),
    /// Absent, with such a warning.
    LeftOut,
    Malformed,
}

const ABSENT: Outcome = Read("null");

/// A fixture, the JSON pointer of a field in it, and the pointer of the same field in the event.
type Place = (&'static str, &'static str, &'static str);

#[track_caller]
fn check((name, from, to): Place, cases: &[(&str, Outcome)]) {
    for (spelling, expected) in cases {
        let mut body: Value = fixture(name).parse().unwrap();
        *body.pointer_mut(from).unwrap() = json!("@VALUE");
        let names_it = |message: &str| message.contains(&format!("{}`", from.rsplit('/').next().unwrap()));
        let result =
            read(name, body.to_string().replace(r#""@VALUE""#, spelling)).map(|read| read.unwrap().event);
        let value =
            result.as_ref().ok().and_then(|event| json!(event).pointer(to).cloned()).unwrap_or_default();
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let outcome = match result.as_ref().map(|event| &event.warnings[..]) {
            Ok([]) => Read(&text),
            Ok([warning]) if names_it(warning) && value.is_null() => LeftOut,
            Ok([warning]) if names_it(warning) => Warned(&text),
            Err(refusal) if refusal.to_string().starts_with("malformed") && names_it(&refusal.message) => {
                Malformed
            }
            other => panic!("{name} {from} = {spelling}: {other:?}"),
        };
        assert_eq!(outcome, *expected, "{name} {from} = {spelling}");
    }
}

#[test]
fn a_number_with_one_meaning_is_read_and_one_with_two_is_refused() {
    let cases = [
        (r#""1,234.50""#, Read("1234.5")),
        (r#""1,234,567""#, Read("1234567")),
        (r#""12,34,567.5""#, Read("1234567.5")),
        (r#""1.234,50""#, Read("1234.5")),
        (r#""1 234.500""#, Read("1234.5")),
        (r#""1'234""#, Read("1234")),
        (r#""82,50""#, Read("82.5")),
        (r#""0,125""#, Read("0.125")),
        (r#"".50""#, Read("0.5")),
        (r#"".500""#, Read("0.5")),
        (r#"" +5. ""#, Read("5")),
        (r#""1,000""#, Malformed),
        (r#""1,23.50""#, Malformed),
        (r#""1.2.3""#, Malformed),
        (r#""1,234.567.8""#, Malformed),
        (r#""82 50""#, Malformed),
        (r#""฿82.50""#, Malformed),
        (r#"".""#, Malformed),
        (r#""-1,234.50""#, Malformed),
        (r#""""#, Malformed),
    ];
    check(("gameso/completed", "/data/total_amount", "/order/total/amount"), &cases);
    check(("onramp/completed", "/payment/amount", "/order/total/amount"), &cases);
}

#[test]
fn hundredths_are_whole_and_never_look_like_a_price() {
    let cases = [
        ("2599.0", Read("25.99")),
        ("2.599e3", Read("25.99")),
        (r#""1,234,567""#, Read("12345.67")),
        ("0.00", Read("0")),
        ("2598.9999999999995", Warned("25.99")),
        ("2599.0000000000005", Warned("25.99")),
        ("2599.00000000000000005", Malformed),
        ("2599.00001", Malformed),
        ("25.00", Malformed),
        ("25.000", Malformed),
        ("2500.0000", Malformed),
        (r#""2,599.00""#, Malformed),
        (r#""25,00""#, Malformed),
        (r#""2,599""#, Malformed),
        ("25.5", Malformed),
        ("-2598.9999999999995", Malformed),
    ];
    check(("carry1st/successful", "/amount", "/order/total/amount"), &cases);
    check(("divit/paid", "/eventData/totalAmount/amount", "/order/total/amount"), &cases);
    check(("divit/refunded", "/eventData/refundAmount/amount", "/order/refund/amount/amount"), &cases);
}

#[test]
fn only_floating_point_noise_is_rounded() {
    check(
        ("onramp/completed", "/amount", "/order/crypto/amount"),
        &[
            ("0.30000000000000004", Read("0.30000000000000004")),
            ("0.00031746031746031746", Warned("0.000317460317460317")),
            ("6.6666666666666667e-6", Warned("0.000006666666666667")),
            ("3.3333333333333333e-8", Malformed),
            ("0.000317460317460317461", Malformed),
            ("1e-19", Malformed),
            ("1e-100", Malformed),
        ],
    );
}

#[test]
fn an_essential_field_must_be_readable_on_a_completion_or_refund_and_on_nothing_else() {
    for (settling, other, from, to) in [
        ("gameso/completed", "gameso/failed", "/data/user_id", "/order/customer_id"),
        ("gameso/completed", "gameso/failed", "/data/server_id", "/order/server_id"),
        ("gameso/completed", "gameso/failed", "/data/character_id", "/order/character_id"),
        ("gameso/completed", "gameso/failed", "/data/items", "/order/items/0"),
        ("gameso/completed", "gameso/failed", "/data/items/0/sku", "/order/items/0/sku"),
        ("gameso/completed", "gameso/failed", "/data/items/0/quantity", "/order/items/0/quantity"),
        ("carry1st/successful", "carry1st/new", "/playerId", "/order/customer_id"),
        ("carry1st/successful", "carry1st/new", "/productBundleId", "/order/bundle_id"),
        ("carry1st/successful", "carry1st/new", "/productBundleExternalId", "/order/bundle_external_id"),
        ("carry1st/successful", "carry1st/new", "/tokensPurchased", "/order/tokens"),
        ("onramp/completed", "onramp/failed", "/to_address", "/order/crypto/to_address"),
        ("divit/paid", "", "/eventData/customerID", "/order/customer_id"),
    ] {
        let cases = [("true", Malformed), (r#""7\ud83e""#, Malformed), (r#"" ""#, ABSENT), ("null", ABSENT)];
        check((settling, from, to), &cases);
        if !other.is_empty() {
            check((other, from, to), &[("true", LeftOut), (r#""7\ud83e""#, LeftOut), (r#""""#, ABSENT)]);
        }
    }
    for (settling, other, from, to) in [
        ("gameso/completed", "gameso/failed", "/data/total_amount", "/order/total"),
        ("carry1st/successful", "carry1st/failed", "/amount", "/order/total"),
        ("carry1st/successful", "carry1st/failed", "/currency", "/order/total"),
        ("onramp/completed", "onramp/pending", "/amount", "/order/crypto/amount"),
        ("onramp/completed", "onramp/pending", "/currency", "/order/crypto/asset"),
        ("onramp/completed", "onramp/pending", "/payment", "/order/total"),
        (
            "divit/refunded",
            "divit/refund-cancelled",
            "/eventData/refundAmount/currency",
            "/order/refund/amount",
        ),
    ] {
        check(
            (settling, from, to),
            &[("true", Malformed), (r#""7\ud83e""#, Malformed), (r#""""#, Malformed)],
        );
        check((other, from, to), &[("true", LeftOut)]);
    }
}

#[test]
fn any_other_field_is_absent_if_blank_and_left_out_if_unreadable() {
    let cases = [(r#""\t""#, ABSENT), (r#""n/a""#, LeftOut), (r#""1,000""#, LeftOut), ("-0.01", LeftOut)];
    check(("gameso/completed", "/data/discount_amount", "/order/discount"), &cases);
    check(("gameso/completed", "/data/items/0/total_amount", "/order/items/0/total"), &cases);
    let balance = ("galaxyjoy/updated-balance", "/data/balance", "/user/balance/points");
    check(balance, &cases[..3]);
    check(balance, &[(r#""-1,250.5""#, Read("-1250.5"))]);
    check(("galaxyjoy/created", "/data/email", "/user/profile/email"), &cases[..1]);
    check(("galaxyjoy/updated-ekyc", "/data/user_identity_details", "/user/ekyc"), &cases[..2]);
    check(
        ("carry1st/successful", "/digitalCurrency", "/order/digital_currency"),
        &[("[]", ABSENT), ("{}", ABSENT), ("[ ]", ABSENT)],
    );
}

#[test]
fn an_empty_container_is_absent_however_it_is_spaced() {
    check(("gameso/completed", "/data/items", "/order/items/0"), &[("{}", ABSENT), ("{\n}", ABSENT)]);
    let beside_other_spelling = r#"{ },"OrderAmount":{"amount":500,"currency":"HKD"}"#;
    check(
        ("divit/paid", "/eventData/totalAmount", "/order/total/amount"),
        &[(beside_other_spelling, Read("5"))],
    );
}

#[test]
fn a_numbered_thing_is_its_digits_and_an_entitys_id_stays_exact() {
    let bundle = ("carry1st/successful", "/productBundleId", "/order/bundle_id");
    check(
        bundle,
        &[("7.0", Read("7")), (r#""7.00""#, Read("7")), (r#""007""#, Read("007")), ("7.5", Read("7.5"))],
    );
    let player = ("carry1st/successful", "/playerId", "/order/customer_id");
    check(player, &[("1e3", Read("1000")), (r#""1.0""#, Read("1.0")), ("1.2345678901234568e+21", Malformed)]);
    let cases =
        [(r#""Ab""#, Read("Ab")), (r#""a ""#, Warned("a ")), ("7.0", Warned("7.0")), ("1e3", Warned("1e3"))];
    check(("carry1st/new", "/reference", "/entity_id"), &cases);
    check(("gameso/failed", "/data/order_number", "/entity_id"), &cases);
    check(("onramp/failed", "/id", "/entity_id"), &cases);
    check(("divit/paid", "/eventData/orderID", "/entity_id"), &cases);
    check(("galaxyjoy/created", "/data/id", "/entity_id"), &cases);
}

#[test]
fn a_fiat_code_of_another_shape_is_kept_with_a_warning() {
    let cases = [(r#"" zar""#, Read("ZAR")), (r#""R""#, Warned("R")), ("710", Warned("710"))];
    check(("carry1st/successful", "/currency", "/order/total/currency"), &cases);
    check(("onramp/completed", "/payment/currency", "/order/total/currency"), &cases);
    check(("divit/paid", "/eventData/totalAmount/currency", "/order/total/currency"), &cases);
    check(
        ("onramp/completed", "/currency", "/order/crypto/asset"),
        &[(r#""usdt""#, Read("USDT")), (r#""ｅｔｈ""#, Warned("ｅｔｈ"))],
    );
    check(("onramp/cancelled", "/status", "/type"), &[(r#""Canceled""#, Read("order.cancelled"))]);
}

#[test]
fn a_time_needs_an_offset_and_a_plausible_year() {
    let created = ("gameso/completed", "/data/created_at", "/order/created_at");
    let same = [
        "2026-09-21 14:13:20 UTC",
        "2026-09-21T14:13:20 gmt",
        "2026-09-21 21:13:20 +0700",
        "2026-09-21 21:13:20.000 +07:00",
        "2026-09-21 21:13:20 GMT+7",
        "2026-09-21 09:13:20 -0500",
        "2026-09-21 14:13:20 +0000 UTC",
        "Mon, 21 Sep 2026 14:13:20 GMT",
        "1790000000",
        "1.79e9",
        "1790000000000",
        "1790000000000000",
    ];
    for text in same {
        check(created, &[(&json!(text).to_string(), Read("2026-09-21T14:13:20.000Z"))]);
    }
    for text in
        ["20260921", "202609211413", "20260921141320", "0", "0001-01-01T00:00:00Z", "2026-09-21 14:13:20"]
    {
        check(created, &[(&json!(text).to_string(), LeftOut)]);
    }
}

#[test]
fn a_date_follows_its_stated_format_or_is_day_first_or_iso() {
    for (format, text, expected) in [
        ("", "20011012", Some("2001-10-12")),
        ("", "12102001", Some("2001-10-12")),
        ("", "Oct 12, 2001", Some("2001-10-12")),
        ("DD MM YYYY", "12 10 2001", Some("2001-10-12")),
        ("MM DD YYYY", "10 12 2001", Some("2001-10-12")),
        ("dd MMMM yyyy", "12 October 2001", Some("2001-10-12")),
        ("MMDDYYYY", "10122001", Some("2001-10-12")),
        ("MM/DD/YYYY", "2001-10-12T00:00:00Z", Some("2001-10-12")),
        ("", "01-01-0001", None),
        ("", "12-10-2544", None),
        ("", "12-10-2099", None),
        ("", "1002844800", None),
    ] {
        let body =
            fixture("galaxyjoy/updated-profile").replace("11/05/1990", text).replace("MM/DD/YYYY", format);
        let event = read("galaxyjoy", body).unwrap().unwrap().event;
        let born = event.user.unwrap().profile.unwrap().date_of_birth.map(|date| date.to_string());
        assert_eq!((born.as_deref(), event.warnings.len()), (expected, expected.is_none().into()), "{text}");
    }
}

#[test]
fn a_clock_more_than_an_hour_ahead_counts_as_the_signed_time() {
    let cases = [
        ("1790003699", Read("2026-09-21T15:14:59.000Z")),
        ("1790003700", Warned("2026-09-21T14:14:59.000Z")),
    ];
    check(("galaxyjoy/created", "/timestamp", "/occurred_at"), &cases);
    check(("galaxyjoy/updated-balance", "/data/balance_updated_at", "/user/balance/updated_at"), &cases);
}
