//! The providers that are written in Rust.

mod carry1st;
mod divit;
mod galaxyjoy;
mod gameso;
mod onramp;

use std::sync::LazyLock;

use crate::Provider;

static PROVIDERS: LazyLock<[Provider; 5]> = LazyLock::new(|| {
    [galaxyjoy::provider(), gameso::provider(), carry1st::provider(), onramp::provider(), divit::provider()]
});

impl Provider {
    /// The built-in providers. [`Provider::bundled`] lists the definitions that come with hookfold.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        PROVIDERS.iter()
    }
}

pub(crate) fn named(name: &str) -> Option<&'static Provider> {
    Provider::all().find(|provider| provider.name == name)
}
