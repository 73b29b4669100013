//! Values and outside text, made fit for a person to read on a terminal or a page.

use std::borrow::Cow;
use std::fmt::Write;

use serde_json::Value;

/// Control characters, and those that reorder or break a line, become `\uXXXX`, which is also valid JSON.
pub fn printable(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    if !text.contains(is_unsafe) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::new();
    for c in text.chars() {
        _ = if is_unsafe(c) { write!(escaped, "\\u{:04x}", u32::from(c)) } else { escaped.write_char(c) };
    }
    Cow::Owned(escaped)
}

/// Returns each value that is not null with its path, such as `items[0].sku`.
pub fn flatten_json(value: Value) -> Vec<(String, String)> {
    fn gather(path: String, value: Value, values: &mut Vec<(String, String)>) {
        let dot = if path.is_empty() { "" } else { "." };
        match value {
            Value::Null => {}
            Value::Object(fields) => {
                fields
                    .into_iter()
                    .for_each(|(name, value)| gather(format!("{path}{dot}{name}"), value, values));
            }
            Value::Array(items) => {
                items
                    .into_iter()
                    .enumerate()
                    .for_each(|(i, value)| gather(format!("{path}[{i}]"), value, values));
            }
            Value::String(text) => values.push((path, text)),
            other => values.push((path, other.to_string())),
        }
    }
    let mut values = Vec::new();
    gather(String::new(), value, &mut values);
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outside_text_cannot_drive_the_terminal_and_json_keeps_its_meaning() {
        let hostile = "a\u{1b}[2J\n\u{9b}\u{202e}Thử";
        assert_eq!(printable(hostile), r"a\u001b[2J\u000a\u009b\u202eThử");
        let json = serde_json::to_string(hostile).unwrap();
        assert_eq!(serde_json::from_str::<String>(&printable(&json)).unwrap(), hostile);
    }
}
