//! Reads text files as people save them, and explains what pasting did to one.

use std::path::Path;

use anyhow::{Result, anyhow, bail};
use hookfold_operations::decode_saved_text;
use serde::de::DeserializeOwned;

use super::doubts::is_invisible;
use crate::input;

/// UTF-8, or UTF-16 as Windows tools save it, without the byte-order mark.
pub(super) fn read_text(path: &Path) -> Result<String> {
    let bytes = decode_saved_text(&input::read_file(path)?).into_owned();
    let is_text = |line: &[u8]| str::from_utf8(line).is_ok() && !line.contains(&0);
    if let Some(index) = bytes.split(|byte| *byte == b'\n').position(|line| !is_text(line)) {
        bail!("{} is not UTF-8, at line {}; save it as UTF-8", path.display(), index + 1);
    }
    Ok(String::from_utf8(bytes)?)
}

pub(super) fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    // TOML allows no bare CR, so one can only be a line's end.
    let text = read_text(path)?.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    toml::from_str(&text).map_err(|mut error: toml::de::Error| {
        let start = error.span().map_or(0, |span| span.start);
        let index = text.bytes().take(start).filter(|byte| *byte == b'\n').count();
        // Without its input the error does not show the line, which may hold a secret.
        error.set_input(None);
        let problem = error.to_string().trim().replace('\n', " ");
        let cause = text.lines().nth(index).and_then(likely_cause).map(|cause| format!("; {cause}"));
        anyhow!("{}, line {}: {problem}{}", path.display(), index + 1, cause.unwrap_or_default())
    })
}

/// What a parser's message cannot show about the line that it refused.
fn likely_cause(line: &str) -> Option<String> {
    if let Some((column, c)) = (1..).zip(line.chars()).find(|(_, c)| is_invisible(*c)) {
        let name =
            if c.is_whitespace() { "a no-break or other unusual space" } else { "an invisible character" };
        return Some(format!("column {column} has {name}, U+{:04X}; type the line again", u32::from(c)));
    }
    let value = line.split_once('=').map_or("", |(_, value)| value.trim_start_matches([' ', '[']));
    let cause = if ["```", "~~~"].iter().any(|fence| line.trim_start().starts_with(fence)) {
        "the line is a Markdown code fence; remove it, and the other one"
    } else if line.contains(['‘', '’', '“', '”']) {
        "the line has typographic quotes; write straight ones"
    } else if value.starts_with('$') {
        r#"hookfold expands no variables; a secret can be { env = "NAME" }"#
    } else if line.trim_start().starts_with([';', '/']) {
        "a comment begins with #"
    } else {
        return None;
    };
    Some(cause.to_owned())
}
