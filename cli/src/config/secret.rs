//! Values that may come from the environment or from a file. No message here quotes one.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hookfold_kafka::{Properties, check_property};
use secrecy::SecretString;
use toml::Value;

const FORMS: &str = r#"write { env = "NAME" }, { file = "PATH" } or a quoted string"#;

/// A file's path is relative to `base`. White space around what is read is dropped.
pub(super) fn resolve(value: &Value, base: &Path) -> Result<SecretString> {
    let (text, origin) = match (value, reference(value)) {
        (Value::String(text), _) => (text.clone(), "the value".to_owned()),
        (_, Some(("env", name))) => {
            let text = std::env::var_os(name).ok_or_else(|| {
                anyhow!("the environment variable {name} is not set; set it, or use {{ file = \"PATH\" }}")
            })?;
            let text =
                text.into_string().map_err(|_| anyhow!("the environment variable {name} is not UTF-8"))?;
            (text.trim().to_owned(), format!("the environment variable {name}"))
        }
        (_, Some((_, path))) => {
            let path = base.join(path);
            (read_text(&path)?.trim().to_owned(), format!("the file {}", path.display()))
        }
        _ => bail!(FORMS),
    };
    ensure!(!text.trim().is_empty(), "{origin} is empty; put the secret in it");
    Ok(text.into())
}

fn reference(value: &Value) -> Option<(&str, &str)> {
    let (kind, target) = value.as_table().filter(|table| table.len() == 1)?.iter().next()?;
    matches!(kind.as_str(), "env" | "file").then_some((kind, target.as_str()?))
}

/// librdkafka's names have dots, which TOML reads as nested tables unless they are quoted. Both work.
pub(super) fn properties(section: &str, table: &toml::Table, base: &Path) -> Result<Properties> {
    let mut found = Properties::new();
    let mut pending: Vec<(String, &Value)> =
        table.iter().map(|(name, value)| (name.clone(), value)).collect();
    while let Some((name, value)) = pending.pop() {
        let text = match value {
            Value::Table(nested) if reference(value).is_none() => {
                pending.extend(nested.iter().map(|(rest, value)| (format!("{name}.{rest}"), value)));
                continue;
            }
            Value::String(text) => Ok(text.as_str().into()),
            Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => Ok(value.to_string().into()),
            _ => resolve(value, base),
        };
        let checked =
            text.and_then(|text| check_property(&name, &text).map(|()| text).map_err(|why| anyhow!(why)));
        let text = checked.with_context(|| format!("{section}.\"{name}\""))?;
        found.insert(name, text);
    }
    Ok(found)
}

/// UTF-8, or UTF-16 as Windows tools save it, without the byte-order mark.
pub(super) fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0'))
        .ok_or_else(|| anyhow!("{} is not UTF-8; save it as UTF-8", path.display()))
}
