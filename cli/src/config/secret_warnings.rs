//! Finds signs that a secret is not what its owner meant. No message here quotes a secret.
//!
//! A secret is always used as it is written. Guessing would make a comment or a placeholder a valid key.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

const QUOTES: [char; 7] = ['"', '\'', '`', '‘', '’', '“', '”'];

/// A character that shows as nothing, or as an ordinary space.
pub(super) fn is_invisible(c: char) -> bool {
    let is_format = matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
    is_format || (c.is_whitespace() || c.is_control()) && !matches!(c, ' ' | '\t' | '\n' | '\r')
}

/// The likeliest mistake in a secret, and its remedy.
pub(super) fn likely_mistake(secret: &str) -> Option<String> {
    let invisible = secret.chars().find(|c| is_invisible(*c)).map(|c| {
        format!("has the invisible character U+{:04X}; type it again, or copy it as plain text", u32::from(c))
    });
    placeholder(secret).or_else(|| surroundings(secret)).map(str::to_owned).or(invisible).or_else(|| {
        let mistake = if is_base64_of_a_line(secret) {
            "is the base64 of text that ends in a newline, as `echo` makes; use `printf %s` instead"
        } else if secret.contains(char::is_whitespace) {
            "has white space; leave only the secret itself"
        } else if !secret.is_ascii() {
            "has a character that is not ASCII; check that no editor or web page changed it"
        } else {
            return None;
        };
        Some(mistake.to_owned())
    })
}

/// Whether a value was meant to be replaced by something else.
pub(super) fn placeholder(value: &str) -> Option<&'static str> {
    let value = value.trim();
    let is_between = |open, close| value.strip_prefix(open).is_some_and(|rest: &str| rest.ends_with(close));
    let is_variable = |name: &str| is_name(name) && !name.contains(char::is_lowercase);
    let is_placeholder = value.split_once("${").is_some_and(|(_, rest)| rest.contains('}'))
        || value.strip_prefix('$').is_some_and(|name| is_variable(name) || name.starts_with("env:"))
        || [("$(", ")"), ("%", "%"), ("{", "}"), ("<", ">")]
            .into_iter()
            .any(|(open, close)| is_between(open, close))
        || ["env:", "file:"].iter().any(|scheme| value.starts_with(scheme));
    is_placeholder.then_some(
        r#"looks like a variable or a placeholder, and hookfold expands none; write { env = "NAME" } or { file = "PATH" }, with no quotes around it"#,
    )
}

/// Finds text that was probably copied along with the secret.
fn surroundings(secret: &str) -> Option<&'static str> {
    let is_comment = |line: &str| line.starts_with("# ") || line.starts_with("// ") || line.contains(" #");
    // Base64 has `=` too, but only at its end.
    let is_assignment = secret
        .trim_start_matches("export ")
        .split_once('=')
        .is_some_and(|(name, value)| is_name(name.trim()) && !value.trim_matches('=').is_empty());
    if secret.lines().any(is_comment) {
        Some("has a comment, which counts as part of it; leave only the secret itself")
    } else if secret.trim().contains(['\n', '\r']) {
        Some("has several lines, which count as one secret; keep one, and list any others separately")
    } else if is_assignment {
        Some("looks like NAME=value, and the name counts as part of it; leave only the value")
    } else if secret.starts_with(QUOTES) || secret.ends_with(QUOTES) {
        Some("has quotes, which count as part of it; remove them")
    } else if secret.ends_with([',', ';']) || secret.ends_with("\\n") {
        Some("ends in a comma, a semicolon or \\n, which counts as part of it; remove that")
    } else {
        None
    }
}

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c))
}

fn is_base64_of_a_line(secret: &str) -> bool {
    STANDARD.decode(secret).is_ok_and(|bytes| bytes.ends_with(b"\n") && str::from_utf8(&bytes).is_ok())
}
