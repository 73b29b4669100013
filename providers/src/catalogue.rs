//! The list of providers.

use crate::{Provider, carry1st, divit, galaxyjoy, gameso, onramp};

const PROVIDERS: &[&Provider] =
    &[&galaxyjoy::PROVIDER, &gameso::PROVIDER, &carry1st::PROVIDER, &onramp::PROVIDER, &divit::PROVIDER];

impl Provider {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        PROVIDERS.iter().copied()
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        Self::all().find(|provider| provider.name == name)
    }
}
