//! A source: a named endpoint with a provider and its secrets.

use std::borrow::Cow;
use std::time::Duration;

use hookfold_schemas::{Delivery, Timestamp};
use secrecy::{ExposeSecret, SecretString};

use crate::signature::Key;
use crate::{Provider, Reply, SignatureFault, json, normalise};

/// Headers are unsigned, so they must not be a way to fill the raw topic.
const MAX_KEPT_HEADER_BYTES: usize = 1024;

pub fn is_source_name(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

#[derive(Clone)]
pub struct Source {
    pub name: String,
    pub provider: &'static Provider,
    /// How far a signed time may be from now.
    pub max_age: Duration,
    pub currency: Option<String>,
    keys: Vec<Key>,
}

/// A request whose signature holds. Only [`Source::verify`] makes one.
pub struct Verified<'a> {
    delivery: Delivery<'a>,
    key: String,
    acknowledgement: Cow<'static, str>,
}

impl Source {
    pub const DEFAULT_MAX_AGE: Duration = Duration::from_secs(3 * 24 * 3600);

    /// Fails with the remedy if there is no secret, or one is not of the provider's form.
    pub fn new(
        name: &str,
        provider: &'static Provider,
        secrets: &[SecretString],
    ) -> Result<Self, &'static str> {
        if secrets.is_empty() {
            return Err("list at least one secret");
        }
        let keys = secrets.iter().map(|secret| provider.scheme.prepare(secret.expose_secret()));
        Ok(Self {
            name: name.to_owned(),
            provider,
            max_age: Self::DEFAULT_MAX_AGE,
            currency: provider.default_currency.map(str::to_owned),
            keys: keys.collect::<Result<_, _>>()?,
        })
    }

    /// The signature header's value as the provider would send it, made with the first secret.
    pub fn sign(&self, body: &[u8], now: Timestamp) -> String {
        self.provider.scheme.sign(&self.keys[0], body, now)
    }

    /// `header` gives a request header's value by its lower-case name.
    pub fn verify<'a>(
        &'a self,
        header: impl Fn(&str) -> Option<&'a [u8]>,
        body: &'a [u8],
        now: Timestamp,
    ) -> Result<Verified<'a>, SignatureFault> {
        let scheme = &self.provider.scheme;
        let signed_at = scheme.verify(&self.keys, header(scheme.header).unwrap_or_default(), body)?;
        if let Some(signed_at) = signed_at
            && now.since(signed_at).max(signed_at.since(now)) > self.max_age
        {
            return Err(SignatureFault::Stale { signed_at, max_age: self.max_age });
        }

        let kept = |name: &'static str| {
            header(name).map(|value| (name, &value[..value.len().min(MAX_KEPT_HEADER_BYTES)]))
        };
        let names = std::iter::once(scheme.header).chain(self.provider.other_headers.iter().copied());
        let delivery = Delivery {
            source: &self.name,
            provider: self.provider.name,
            received_at: now,
            signed_at,
            currency: self.currency.as_deref(),
            replay_of: None,
            headers: names.filter_map(kept).collect(),
            body,
        };
        let document = json::Document::new(body);
        let root = document.root().ok();
        Ok(Verified {
            delivery,
            key: normalise::key_of(&self.name, self.provider, root.as_ref()),
            acknowledgement: (self.provider.acknowledge)(root.as_ref().map(|root| (document.text(), root))),
        })
    }
}

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({})", self.name, self.provider.name)
    }
}

impl<'a> Verified<'a> {
    pub fn delivery(&self) -> &Delivery<'a> {
        &self.delivery
    }

    /// `{source}:{entity id}`, or `{source}:` if the body has no readable id.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// What to answer once the delivery is stored.
    pub fn into_acknowledgement(self) -> Reply {
        Reply { status: 200, body: self.acknowledgement }
    }
}
