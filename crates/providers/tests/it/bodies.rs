use hookfold_providers::{Catalogue, Normalised, Unreadable, release_0_1};
use hookfold_schemas::{RawPosition, Timestamp};
use serde_json::{Value, json};

use crate::{NOW, delivery, fixture, fixture_names, read};

#[track_caller]
fn edited(name: &str, old: &str, new: &str) -> Result<Normalised, Unreadable> {
    assert!(fixture(name).contains(old), "{name} has no {old}");
    read(name, fixture(name).replace(old, new)).map(Option::unwrap)
}

fn unedited(name: &str) -> Normalised {
    edited(name, "", "").unwrap()
}

/// The fields that are compared between an event and its repeat.
fn fields(read: &Normalised) -> Value {
    json!([read.event.order, read.event.user])
}

pub(crate) fn without_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(without_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(without_nulls),
        _ => {}
    }
}

/// `event_id` and `meaning` are stored. If either changes in a snapshot, retries of earlier events go unrecognised.
#[test]
fn every_fixture_reads_as_its_snapshot() {
    for name in fixture_names() {
        let mut snapshot = match read(&name, fixture(&name)).unwrap() {
            Some(Normalised { event, .. }) => {
                let meaning = release_0_1::read(&delivery(&name, fixture(&name).as_bytes(), NOW))
                    .map_or_else(String::new, |reading| hex::encode(reading.payload_digest()));
                json!({ "meaning": meaning, "event": event })
            }
            None => json!("a ping"),
        };
        without_nulls(&mut snapshot);
        assert!(!snapshot.to_string().contains("PRIVATE"), "{name} lets a private field out");
        insta::with_settings!({ omit_expression => true, prepend_module_to_snapshot => false }, {
            insta::assert_json_snapshot!(name.replace('/', "-"), snapshot);
        });
    }
}

#[test]
fn spacing_key_order_and_the_time_of_a_retry_change_no_identity_or_field() {
    for name in fixture_names().iter().filter(|name| *name != "divit/ping") {
        let respelled = format!("\u{feff}{:#}\r\n", fixture(name).parse::<Value>().unwrap());
        let retry = delivery(name, respelled.as_bytes(), Timestamp(NOW.0 + 60_000));
        let (first, second) = (
            unedited(name),
            Catalogue::default().normalise(&retry, RawPosition::default()).unwrap().unwrap(),
        );
        assert_eq!((first.id, fields(&first)), (second.id, fields(&second)), "{name}");
        assert_eq!(Catalogue::default().entity_key(&retry), format!("{}:id-1", retry.source));
    }
}

#[test]
fn ordinary_variations_are_the_same_event() {
    for (name, old, new) in [
        ("gameso/completed", r#""82.50""#, "8.25e1"),
        ("gameso/completed", "14:13:20.000Z", "21:13:20+07:00"),
        ("gameso/completed", "order.completed", "Order.COMPLETED"),
        ("gameso/completed", "1790000000", "1790000300"),
        ("gameso/completed", r#""data":{"#, r#""data":{"unknown":[{"\ud83d":1e999}],"#),
        ("carry1st/successful", "2599", r#""2599""#),
        ("carry1st/successful", "ZAR", "zar"),
        ("galaxyjoy/created", r#""data":"#, r#""body":"#),
        ("galaxyjoy/created", "05-11-1990", "1990-11-05"),
        (
            "galaxyjoy/created",
            r#""{\"terms_and_condition_date\":\"21/09/2026\",\"language\":\"vi\"}""#,
            r#"{"language": "vi", "terms_and_condition_date": "21\/09\/2026"}"#,
        ),
        ("divit/paid", "orderID", "OrderID"),
        ("divit/paid", "totalAmount", "OrderAmount"),
        ("divit/paid", "partnerRef", "MerchantRef"),
        ("divit/paid", r#""Paid""#, r#""Order is paid""#),
    ] {
        let (first, second) = (unedited(name), edited(name, old, new).unwrap());
        assert_eq!(
            (first.id, fields(&first), &second.event.warnings),
            (second.id, fields(&second), &vec![]),
            "{new}"
        );
    }
}

#[test]
fn identity_follows_each_providers_rule() {
    for (name, old, new, is_same_identity) in [
        ("gameso/completed", "82.50", "82.51", true),
        ("gameso/completed", "14:13:20", "14:13:21", false),
        ("carry1st/successful", "2599", "2600", true),
        ("carry1st/successful", "SUCCESSFUL", "FAILED", false),
        ("onramp/completed", "0.25", "0.250000000000000001", true),
        ("onramp/completed", "paid", "settled", false),
        ("divit/refunded", "1000", "1001", true),
        ("divit/refunded", "r-1", "r-2", false),
        ("galaxyjoy/updated-tier", "Silver", "Gold", true),
        ("galaxyjoy/updated-tier", "user.updated-tier", "user.updated-profile", false),
    ] {
        let (first, second) = (unedited(name), edited(name, old, new).unwrap());
        assert_eq!(first.id == second.id, is_same_identity, "{new}");
        assert!(!is_same_identity || fields(&first) != fields(&second), "{new}");
    }
}

#[test]
fn without_an_id_of_its_own_the_content_is_the_identity() {
    for (name, id, old, new) in [
        ("divit/refunded", "r-1", "1000", "1001"),
        ("galaxyjoy/updated-tier", "00000000-0000-4000-8000-000000000004", "Silver", "Gold"),
    ] {
        let id_of = |text| read(name, fixture(name).replace(id, "").replace(old, text)).unwrap().unwrap().id;
        assert_eq!(id_of(old), id_of(old));
        assert_ne!(id_of(old), id_of(new));
    }
}

#[test]
fn a_body_that_cannot_be_understood_names_its_field() {
    let (long_id, deep) = ("x".repeat(257), format!("{}{}", "[".repeat(64), "]".repeat(64)));
    for (name, old, new, expected) in [
        ("gameso/completed", "order_number", "number", "malformed: `data.order_number` is missing"),
        ("gameso/completed", "id-1", &*long_id, "malformed: `data.order_number` is longer than 256 bytes"),
        ("gameso/completed", "id-1", r"a\ud83d", "malformed: `data.order_number` has a damaged character"),
        ("gameso/completed", "82.50", "82,5,0", "malformed: `data.total_amount` is not a decimal number"),
        ("gameso/completed", "82.50", "-82.50", "malformed: `data.total_amount` is negative"),
        ("gameso/completed", "1790000000", &deep, "malformed: the body is nested more than 64 levels deep"),
        ("gameso/completed", "order.completed", r"\u001b", r#"unsupported: `event` is "\u{1b}", which"#),
        ("carry1st/successful", r#""amount""#, r#""orderAmount""#, "malformed: `amount` is missing"),
        ("carry1st/successful", "2599", "25.99", "malformed: `amount` is not a whole number"),
        ("onramp/completed", "0.25", "1e-19", "malformed: `amount` has more than 18 decimal places"),
        ("onramp/completed", "20.1", "1e400", "malformed: `payment.amount` has an exponent beyond ±100"),
        (
            "onramp/completed",
            r#","status":"completed""#,
            r#""status":"completed""#,
            "malformed: the body is not JSON",
        ),
        ("onramp/completed", "completed", "on_hold", r#"unsupported: `status` is "on_hold""#),
        ("divit/paid", "2001", "2002", r#"unsupported: `event.eventId` is "2002""#),
        ("divit/refunded", "refundAmount", "amount", "malformed: `eventData.refundAmount` is missing"),
    ] {
        let message = edited(name, old, new).unwrap_err().to_string();
        assert!(message.starts_with(expected), "{message}");
    }
    let utf16: Vec<u8> = fixture("divit/paid").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert!(read("divit", utf16).unwrap_err().message.contains("UTF-16"));
}

#[test]
fn an_unreadable_optional_field_costs_only_itself() {
    for (name, old, new, field, pointer) in [
        (
            "galaxyjoy/created",
            "05-11-1990",
            "31-02-1990",
            "data.date_of_birth",
            "/user/profile/date_of_birth",
        ),
        ("galaxyjoy/created", "05-11-1990", "05-11-90", "data.date_of_birth", "/user/profile/date_of_birth"),
        ("galaxyjoy/created", r#"\"vi\"}"#, "", "data.custom_data", "/user/profile/custom_data"),
        (
            "gameso/failed",
            r#""quantity":2"#,
            r#""quantity":"two""#,
            "data.items[0].quantity",
            "/order/items/0/quantity",
        ),
        ("gameso/completed", "2026-09-21T14:13:00.000Z", "noon", "data.created_at", "/order/created_at"),
        ("galaxyjoy/updated-balance", "1250", r#""many""#, "data.balance", "/user/balance"),
        ("divit/paid", r#""shop-1""#, "[1]", "eventData.partnerRef", "/order/merchant_ref"),
    ] {
        let event = edited(name, old, new).unwrap().event;
        assert!(
            matches!(&event.warnings[..], [only] if only.starts_with(&format!("`{field}`"))),
            "{event:?}"
        );
        let mut expected = json!(unedited(name).event);
        *expected.pointer_mut(pointer).unwrap() = Value::Null;
        expected["warnings"] = json!(event.warnings);
        assert_eq!(json!(event), expected);
    }
}

#[test]
fn damaged_free_text_is_repaired_and_a_numeric_id_is_its_digits() {
    let event = edited("galaxyjoy/created", "Thử", r"\ud83d\ude00 \ud83d").unwrap().event;
    assert_eq!(event.user.unwrap().profile.unwrap().first_name.unwrap(), "😀 \u{fffd}");
    let event = edited("onramp/completed", r#""id-1""#, "12345678901234567890123").unwrap().event;
    assert_eq!(event.entity_id, "12345678901234567890123");
}
