//! The JSON reader agrees with serde_json: on what is JSON, and on every string, key and element in it.

use std::sync::LazyLock;

use hookfold_providers::{Catalogue, Provider};
use hookfold_schemas::{Delivery, RawPosition, Reason};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::bodies::catalogue_of;
use crate::reading::{read, source_of, user_with};

/// The reader refuses more than 64 levels, and a body wraps a field in two.
const SAFE_DEPTH: usize = 62;
/// Four text fields of an order, and where a definition finds them.
const POINTERS: [(&str, &str); 4] = [
    ("merchant_ref", "/a/key"),
    ("customer_id", "/b/0"),
    ("server_id", "/1/a~1b/~0"),
    ("character_id", "/b/01"),
];

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let deep = format!("{}{}", "[".repeat(SAFE_DEPTH), "]".repeat(SAFE_DEPTH));
    let texts = [
        r#"{"b":[1,-2.50e+3,true,null,{}],"a":{"k\u0065y":"\"\\\/\b\f\n\r\t"},"b":"again"}"#,
        r#""Th\u1eed \ud83d\ude00 é""#,
        r#""half \ud83d a pair""#,
        r#""{\"inside\": [\"a string\"]}""#,
        "\u{feff} {\"a\" : \"[[{\\\\\" }\r\n",
        r#"{"id":"a","status":"pending","more":[1]}"#,
        r#"{"b":["first","second"],"1":{"a/b":{"~":"escaped"}}}"#,
        r#"[null,{"a\/b":{"~":"escaped"}}]"#,
        &deep,
    ];
    texts.map(Vec::from).into()
}

pub(crate) fn check(input: &[u8]) {
    check_syntax(input);
    let Ok(text) = str::from_utf8(input) else { return };
    if serde_json::from_str::<&RawValue>(text).is_err() {
        return;
    }
    match serde_json::from_str(text) {
        Ok(Value::String(string)) => check_string(text, &string),
        Ok(value @ (Value::Object(_) | Value::Array(_))) => check_structure(text, &value),
        // serde_json has no value for half of a surrogate pair, or for a number beyond a float's range.
        _ => _ = user_with(&format!(r#""first_name":{text},"custom_data":{text}"#)),
    }
}

/// Broken JSON is never repaired, and sound JSON is never called broken.
fn check_syntax(body: &[u8]) {
    let is_space = |character| matches!(character, ' ' | '\t'..='\r');
    let text = String::from_utf8_lossy(body);
    let text = text.trim_matches(is_space);
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let is_json = |text: &str| serde_json::from_str::<&RawValue>(text).is_ok();
    // The one leniency is a control character in a name at the top, which then matches no field.
    let is_nearly_json = is_json(&text.replace(|character| character < ' ', " "));
    match read("onramp", body) {
        Ok(_) => assert!(is_nearly_json, "it read what is not JSON"),
        Err(why) if is_json(text) => assert!(!why.message.starts_with("the body is not JSON"), "{why:?}"),
        Err(why) => assert!(why.reason == Reason::Malformed || is_nearly_json, "{why:?}"),
    }
}

fn check_string(json: &str, string: &str) {
    let (user, _) = user_with(&format!(r#""first_name":{json},"custom_data":{json}"#)).expect("it is JSON");
    let expected = Some(string).filter(|string| !string.trim().is_empty());
    assert_eq!(user.profile.and_then(|profile| profile.first_name).as_deref(), expected);
}

fn check_structure(json: &str, value: &Value) {
    let kept = |json: &str| {
        let (user, _) = user_with(&format!(r#""custom_data":{json}"#))?;
        Some(user.profile.and_then(|profile| profile.custom_data).expect("an object or array is kept"))
    };
    let Some(canonical) = kept(json) else {
        // A repeated key can hide depth from `value`, so the brackets are counted instead.
        return assert!(json.matches(['[', '{']).count() > SAFE_DEPTH, "shallow JSON was refused");
    };
    assert!(depth(value) <= SAFE_DEPTH, "the limit on depth was passed");
    assert_eq!(serde_json::from_str::<Value>(&canonical).ok().as_ref(), Some(value));
    assert_eq!(kept(&canonical).as_ref(), Some(&canonical));
    assert_eq!(kept(&Value::from(json).to_string()), Some(canonical), "it reads otherwise inside a string");
    check_pointers(json, value);
}

fn check_pointers(json: &str, value: &Value) {
    static CATALOGUE: LazyLock<Catalogue> = LazyLock::new(|| {
        let fields = POINTERS.map(|(field, pointer)| format!("{field} = '/value{pointer}'\n")).concat();
        let definition = format!(
            "format = 1\nname = 'a'\ntype = '/type'\nsignature = {{ header = 's', encoding = 'hex' }}\n\
             [[rule]]\ntype = 't'\nevent = 'order.pending'\nid = '/type'\nidentity = []\n{fields}"
        );
        catalogue_of(&[source_of(&Provider::define(&definition).expect("it is valid"))])
    });
    let body = format!(r#"{{"type":"t","value":{json}}}"#);
    let delivery = Delivery { source: "a", provider: "a", body: body.as_bytes(), ..Delivery::default() };
    let read = CATALOGUE.normalise(&delivery, RawPosition::default()).expect("no field is essential");
    let order =
        serde_json::to_value(read.expect("it has a rule").event.order).expect("an order is plain data");
    for (field, pointer) in POINTERS {
        match value.pointer(pointer) {
            // Numbers have a target of their own, and a damaged character may be refused.
            Some(Value::Number(_)) => {}
            Some(Value::String(text)) if text.contains(char::REPLACEMENT_CHARACTER) => {}
            Some(Value::String(text)) if !text.trim().is_empty() => assert_eq!(order[field], *text),
            _ => assert_eq!(order[field], Value::Null, "{pointer}"),
        }
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        Value::Array(elements) => 1 + elements.iter().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
