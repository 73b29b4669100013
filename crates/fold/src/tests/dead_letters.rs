//! A dead letter's field is the one that its message names.

use std::collections::BTreeSet;

use hookfold_schemas::Reason;
use serde_json::{Value, json};

use super::*;
use crate::{CARRIED_HEADER, FIELD_HEADER, NewDeadLetter};

/// The field as a reader of the message finds it.
fn named_in_message(letter: &NewDeadLetter) -> Option<&str> {
    let message = &letter.why.message;
    let from_field = match letter.why.reason {
        Reason::Conflict => message.split_once("with another value in `")?.1,
        _ => message.strip_prefix('`')?,
    };
    from_field.split_once('`').map(|(field, _)| field)
}

fn every_fixture() -> Vec<Sent> {
    let entries = |dir: &std::path::Path| std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut fixtures = Vec::new();
    for provider in entries(concat!(env!("CARGO_MANIFEST_DIR"), "/../providers/fixtures").as_ref()) {
        for file in entries(&provider) {
            let (provider, name) = (provider.file_name().unwrap(), file.file_stem().unwrap());
            let fixture = sent(&format!("{}/{}", provider.display(), name.display()));
            fixtures.push(Sent { headers: vec![("svix-id", "msg_1".to_owned())], ..fixture });
        }
    }
    fixtures
}

/// The JSON Pointer of every value inside `value`, which is itself at the pointer `at`.
fn pointers(value: &Value, at: &str) -> Vec<String> {
    let members: Vec<(String, &Value)> = match value {
        Value::Object(members) => members.iter().map(|(name, it)| (format!("{at}/{name}"), it)).collect(),
        Value::Array(items) => (0..).zip(items).map(|(index, it)| (format!("{at}/{index}"), it)).collect(),
        _ => Vec::new(),
    };
    members.into_iter().flat_map(|(at, member)| pointers(member, &at).into_iter().chain([at])).collect()
}

#[test]
fn whichever_value_of_a_fixture_is_changed_the_field_is_the_one_that_the_message_names() {
    let mut cases = BTreeSet::new();
    for fixture in every_fixture() {
        let body: Value = serde_json::from_str(&fixture.body).unwrap();
        let mut deliveries = vec![fixture.clone(), fixture.with("{", "")];
        deliveries.push(Sent { provider: "unheard-of".to_owned(), ..fixture.clone() });
        for pointer in pointers(&body, "") {
            for other in [json!(null), json!("a`b"), json!(7), json!([true])] {
                let mut changed = body.clone();
                *changed.pointer_mut(&pointer).unwrap() = other;
                deliveries.push(Sent { body: changed.to_string(), ..fixture.clone() });
            }
        }
        for letter in Changelog::default().process(0, &deliveries).dead_letters {
            assert_eq!(letter.field.as_deref(), named_in_message(&letter), "{letter:?}");
            cases.insert((letter.why.reason, letter.field.is_some()));
        }
    }
    for reason in [Reason::Malformed, Reason::Unsupported] {
        assert!(cases.contains(&(reason, true)) && cases.contains(&(reason, false)), "{cases:?}");
    }
    assert!(cases.contains(&(Reason::Conflict, true)), "{cases:?}");
}

#[test]
fn a_refund_that_passes_a_limit_names_its_amount() {
    let in_currency = |letter: char| refund(&letter.to_string(), "1").with("HKD", &format!("AA{letter}"));
    let refunds: Vec<_> = ('A'..='Q').map(in_currency).collect();
    let [letter] = &Changelog::default().process(0, &refunds).dead_letters[..] else { panic!("one letter") };
    assert_eq!((letter.why.reason, letter.field.as_deref()), (Reason::Oversized, Some("refund.amount")));
    assert_eq!(letter.field.as_deref(), named_in_message(letter));
}

#[test]
fn a_carried_letter_takes_its_field_from_its_header() {
    for (header, expected) in [(Some("data.id"), Some("data.id")), (Some(""), None), (None, None)] {
        let mut headers = vec![(CARRIED_HEADER, "1 malformed `other` is null".to_owned())];
        headers.extend(header.map(|field| (FIELD_HEADER, field.to_owned())));
        let folded = Changelog::default().process(0, &[Sent { headers, ..sent("divit/paid") }]);
        assert_eq!(folded.dead_letters[0].field.as_deref(), expected);
    }
}
