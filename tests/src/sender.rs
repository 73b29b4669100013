//! Posts webhooks as providers do.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use hookfold_providers::{Provider, Source};
use hookfold_schemas::Timestamp;

/// A built-in source, and one whose definition in `tests/definitions` reads the same bodies.
pub(crate) const TWINS: [(&str, &str); 2] = [("gameso", "defined-gameso"), ("carry1st", "defined-carry1st")];

static SOURCES: LazyLock<BTreeMap<String, Source>> = LazyLock::new(|| {
    let twins =
        TWINS.map(|(_, name)| Provider::define(&fs::read_to_string(definition(name)).unwrap()).unwrap());
    let source = |provider: Provider| {
        let source = Source::new(&provider.name, &provider, &[provider.dev_secret.as_str().into()]);
        (provider.name, source.unwrap())
    };
    Provider::all().chain(Provider::bundled()).cloned().chain(twins).map(source).collect()
});

fn definition(name: &str) -> PathBuf {
    crate::repository().join(format!("tests/definitions/{name}.toml"))
}

/// The source named after a provider, with the secret that `hookfold dev` gives it.
pub fn dev_source(name: &str) -> &'static Source {
    &SOURCES[name]
}

/// The configuration's tables for every `dev_source`: built in, bundled, or defined in a file.
pub fn every_source() -> String {
    let table = |(name, source): (&String, &Source)| {
        let provider = match Provider::named(name) {
            Some(_) => format!("provider = '{name}'"),
            None => format!("definition = '{}'", definition(name).display()),
        };
        format!("[sources.{name}]\n{provider}\nsecrets = ['{}']\n", source.provider.dev_secret)
    };
    SOURCES.iter().map(table).collect()
}

/// A provider's fixture, such as `divit/paid`, for this entity.
pub fn sample(fixture: &str, id: &str) -> String {
    let path = crate::repository().join(format!("crates/providers/fixtures/{fixture}.json"));
    fs::read_to_string(path).unwrap().trim_end().replace("@ID", id)
}

fn agent() -> ureq::Agent {
    let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
    config.timeout_global(Some(Duration::from_secs(20))).build().new_agent()
}

fn answer(response: Result<ureq::http::Response<ureq::Body>, ureq::Error>) -> Option<(u16, String)> {
    let mut response = response.ok()?;
    Some((response.status().as_u16(), response.body_mut().read_to_string().ok()?))
}

/// The status and body; `None` if there was no answer.
pub fn get(url: &str) -> Option<(u16, String)> {
    answer(agent().get(url).call())
}

/// Keeps its connections open between requests.
pub struct Sender {
    agent: ureq::Agent,
    ingress: SocketAddr,
}

impl Sender {
    pub fn to(ingress: SocketAddr) -> Self {
        Self { agent: agent(), ingress }
    }

    pub fn request(&self, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Option<(u16, String)> {
        let request = self.agent.post(format!("http://{}{path}", self.ingress));
        answer(
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).send(body),
        )
    }

    pub fn post_as(&self, source: &Source, body: &[u8]) -> Option<(u16, String)> {
        let signed = source.signed_headers(body, Timestamp::now());
        let headers: Vec<_> = signed.iter().map(|(name, value)| (&**name, &**value)).collect();
        self.request(&format!("/webhooks/{}", source.name), &headers, body)
    }

    /// The status; `None` if there was no answer.
    pub fn post(&self, source: &str, body: impl AsRef<[u8]>) -> Option<u16> {
        self.post_as(dev_source(source), body.as_ref()).map(|(status, _)| status)
    }

    /// Posts a fixture that must be acknowledged.
    #[track_caller]
    pub fn deliver(&self, fixture: &str, id: &str) {
        assert_eq!(
            self.post(fixture.split('/').next().unwrap(), sample(fixture, id)),
            Some(200),
            "{fixture} {id}"
        );
    }
}
