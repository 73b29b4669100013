//! The sources of `hookfold dev`: one for each provider that hookfold has, and for each `--definition`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use hookfold_providers::Provider;
use toml::Table;

use crate::config::read_definition;

/// Returns the `[sources]` table of the configuration. A definition replaces a bundled provider of the same name.
pub(super) fn table(definitions: &[PathBuf], base_url: &str) -> Result<String> {
    let mut sources = BTreeMap::new();
    for provider in Provider::all().chain(Provider::bundled()) {
        sources.insert(provider.name.clone(), source(provider, None, base_url));
    }
    for path in definitions {
        let provider = read_definition(path)?;
        // The path must be absolute, because the configuration is written to another folder.
        let source = source(&provider, Some(&std::path::absolute(path)?), base_url);
        if sources.insert(provider.name.clone(), source).is_some_and(|it| it.contains_key("definition")) {
            bail!("two definitions are named {}; change `name` in {}", provider.name, path.display());
        }
    }
    Ok(toml::to_string(&BTreeMap::from([("sources", sources)]))?)
}

fn source(provider: &Provider, definition: Option<&Path>, base_url: &str) -> Table {
    let mut source = Table::new();
    let mut set = |key: &str, value: toml::Value| source.insert(key.to_owned(), value);
    match definition {
        Some(path) => set("definition", path.to_string_lossy().as_ref().into()),
        None => set("provider", provider.name.as_str().into()),
    };
    set("secrets", vec![provider.dev_secret.as_str()].into());
    if provider.signs_url() {
        set("url", format!("{base_url}/webhooks/{}", provider.name).into());
    }
    if provider.marks_tests() {
        set("test_deliveries", "fold".into());
    }
    source
}
