//! Reads values that may come from the environment or from a file. No message here quotes a value.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hookfold_kafka::{Properties, check_property};
use secrecy::SecretString;
use toml::Value;

use super::secret_warnings::{likely_mistake, placeholder};
use super::text::read_text;

const FORMS: &str = r#"write { env = "NAME" }, { file = "PATH" } or a quoted string"#;

/// Reads secrets, and gathers warnings about those that look mistaken.
pub(super) struct Secrets {
    /// The folder to which the paths of secret files are relative.
    base: PathBuf,
    warnings: Mutex<Vec<String>>,
}

impl Secrets {
    pub(super) fn beside(configuration: &Path) -> Self {
        Self { base: configuration.parent().unwrap_or(Path::new("")).to_owned(), warnings: Mutex::default() }
    }

    pub(super) fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock().expect("no panic while locked"))
    }

    /// `key` is the value's place in the configuration.
    pub(super) fn resolve(&self, key: &str, value: &Value) -> Result<SecretString> {
        let (text, origin) = self.read(value).context(key.to_owned())?;
        let names_a_file = value.is_str() && text.contains('/') && self.base.join(&text).is_file();
        let path_mistake =
            names_a_file.then(|| r#"names a file; to read it, write { file = "PATH" }"#.to_owned());
        self.warn(key, &origin, path_mistake.or_else(|| likely_mistake(&text)));
        Ok(text.into())
    }

    /// The text, and where it came from. White space around what is read is dropped.
    fn read(&self, value: &Value) -> Result<(String, String)> {
        let (text, origin) = match (value, reference(value)) {
            (Value::String(text), _) => (text.clone(), "the value".to_owned()),
            (_, Some(("env", name))) => {
                ensure!(
                    !name.starts_with(['$', '%']) || std::env::var_os(name).is_some(),
                    r#"write the variable's bare name, as in {{ env = "NAME" }}"#
                );
                let text = std::env::var_os(name).ok_or_else(|| {
                    anyhow!(
                        "the environment variable {name} is not set; set it, or use {{ file = \"PATH\" }}"
                    )
                })?;
                let text = text
                    .into_string()
                    .map_err(|_| anyhow!("the environment variable {name} is not UTF-8"))?;
                (text.trim().to_owned(), format!("the environment variable {name}"))
            }
            (_, Some((_, path))) => {
                let path = self.base.join(path);
                (read_text(&path)?.trim().to_owned(), format!("the file {}", path.display()))
            }
            _ => bail!(FORMS),
        };
        ensure!(!text.trim().is_empty(), "{origin} is empty; put the secret in it");
        Ok((text, origin))
    }

    fn warn(&self, key: &str, origin: &str, mistake: Option<String>) {
        let warning = mistake.map(|mistake| format!("{key}: {origin} {mistake}"));
        self.warnings.lock().expect("no panic while locked").extend(warning);
    }

    /// librdkafka's names have dots, which TOML reads as nested tables unless they are quoted. Both work.
    pub(super) fn properties(&self, section: &str, table: &toml::Table) -> Result<Properties> {
        let mut found = Properties::new();
        let mut pending: Vec<(String, &Value)> =
            table.iter().map(|(name, value)| (name.clone(), value)).collect();
        while let Some((name, value)) = pending.pop() {
            let key = format!("{section}.\"{name}\"");
            let (text, origin) = match value {
                Value::Table(nested) if reference(value).is_none() => {
                    pending.extend(nested.iter().map(|(rest, value)| (format!("{name}.{rest}"), value)));
                    continue;
                }
                Value::String(text) => (text.clone(), "the value".to_owned()),
                Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => (value.to_string(), String::new()),
                _ => self.read(value).context(key.clone())?,
            };
            // Only credentials get every check. Other values, such as a PEM key, rightly have lines and spaces.
            let is_credential = ["password", "username", "secret"].iter().any(|word| name.ends_with(word));
            let is_url_of_file = name.ends_with(".url") && text.starts_with("file://");
            if is_credential {
                self.warn(&key, &origin, likely_mistake(&text));
            } else if !is_url_of_file {
                self.warn(&key, &origin, placeholder(&text).map(str::to_owned));
            }
            let text = text.into();
            check_property(&name, &text).map_err(|why| anyhow!(why)).context(key)?;
            found.insert(name, text);
        }
        Ok(found)
    }
}

fn reference(value: &Value) -> Option<(&str, &str)> {
    let (kind, target) = value.as_table().filter(|table| table.len() == 1)?.iter().next()?;
    matches!(kind.as_str(), "env" | "file").then_some((kind, target.as_str()?))
}
