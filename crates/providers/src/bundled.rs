//! The definitions that come with hookfold.

use std::sync::LazyLock;

use crate::{Provider, built_in};

const FILES: &[&str] = &[
    include_str!("../bundled/stripe.toml"),
    include_str!("../bundled/paddle.toml"),
    include_str!("../bundled/razorpay.toml"),
    include_str!("../bundled/paystack.toml"),
    include_str!("../bundled/clerk.toml"),
];

static PROVIDERS: LazyLock<Vec<Provider>> = LazyLock::new(|| {
    FILES.iter().map(|text| Provider::define(text).expect("a bundled definition is valid")).collect()
});

impl Provider {
    pub fn bundled() -> impl Iterator<Item = &'static Self> {
        PROVIDERS.iter()
    }

    /// Finds a built-in or bundled provider.
    pub fn named(name: &str) -> Option<&'static Self> {
        built_in::named(name).or_else(|| Self::bundled().find(|provider| provider.name == name))
    }

    /// The TOML text of a bundled provider's definition.
    pub fn bundled_text(name: &str) -> Option<&'static str> {
        Self::bundled().position(|provider| provider.name == name).map(|index| FILES[index])
    }
}
