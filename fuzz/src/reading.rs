//! What the targets share: the repository's files, and a way to reach a reader through a body.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use hookfold_providers::{Catalogue, Normalised, Provider, SignatureFault, Source, Unreadable, Verified};
use hookfold_schemas::{Delivery, RawPosition, Timestamp, UserEvent};

pub(crate) const NOW: Timestamp = Timestamp(1_790_000_100_000);

/// A source for each built-in and bundled provider. Saved findings refer to them by index, so a new one goes last.
pub(crate) static SOURCES: LazyLock<Vec<Source>> =
    LazyLock::new(|| Provider::all().chain(Provider::bundled()).map(source_of).collect());

pub(crate) fn source_of(provider: &Provider) -> Source {
    let source = Source::new(&provider.name, provider, &[provider.dev_secret.as_str().into()]);
    let mut source = source.expect("a provider's own secret suits it");
    source.url = Some("https://example.com/webhooks/a".to_owned());
    source
}

pub(crate) fn verify<'a>(
    source: &'a Source,
    headers: &'a [(String, impl AsRef<[u8]>)],
    body: &'a [u8],
) -> Result<Verified<'a>, SignatureFault> {
    let header = |name: &str| Some(headers.iter().find(|(own, _)| own == name)?.1.as_ref());
    source.verify(header, body, NOW)
}

pub(crate) fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this crate is in the repository")
}

pub(crate) fn files_in(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(repository().join(dir)).expect("the folder is in the repository");
    let mut files: Vec<_> = entries.map(|entry| entry.expect("it can be listed").path()).collect();
    files.sort();
    files
}

/// Each fixture's provider and body.
pub(crate) fn fixtures() -> Vec<(String, Vec<u8>)> {
    let mut fixtures = Vec::new();
    for dir in files_in("crates/providers/fixtures") {
        let provider = dir.file_name().unwrap_or_default().to_string_lossy();
        let bodies = files_in(&dir).into_iter().map(|file| std::fs::read(file).expect("it can be read"));
        fixtures.extend(bodies.map(|body| (provider.to_string(), body)));
    }
    fixtures
}

pub(crate) fn read(provider: &str, body: &[u8]) -> Result<Option<Normalised>, Unreadable> {
    let delivery = Delivery { source: provider, provider, received_at: NOW, body, ..Delivery::default() };
    Catalogue::default().normalise(&delivery, RawPosition::default())
}

/// Reads a user's event with these JSON members, and returns its fields and warnings. Returns `None` for a dead letter.
pub(crate) fn user_with(members: &str) -> Option<(UserEvent, Vec<String>)> {
    let body = format!(r#"{{"event_type":"user.created","event_id":"e","data":{{"id":"u",{members}}}}}"#);
    let event = read("galaxyjoy", body.as_bytes()).ok()?.expect("it is no ping").event;
    Some((*event.user.expect("it is a user"), event.warnings))
}
