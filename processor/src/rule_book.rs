//! Makes the fold's rules from the configuration.

use std::sync::Arc;
use std::time::Duration;

use hookfold_kafka::{Frames, MAX_VALUE_BYTES};
use hookfold_providers::Catalogue;

use crate::fold::batch::Rules;
use crate::settings::Settings;

type PartitionOf = dyn Fn(&[u8]) -> i32 + Send + Sync;

#[derive(Clone)]
pub(crate) struct RuleBook {
    partition_of: Arc<PartitionOf>,
    frames: Frames,
    window: Duration,
    catalogue: Catalogue,
}

impl RuleBook {
    pub(crate) fn new(kafka: &hookfold_kafka::Settings, frames: Frames, settings: &Settings) -> Self {
        let kafka = kafka.clone();
        Self {
            partition_of: Arc::new(move |key| kafka.partition_of(key)),
            frames,
            window: settings.window,
            catalogue: settings.catalogue.clone(),
        }
    }

    /// A source that is no longer configured is taken to be named after its provider.
    pub(crate) fn provider_of<'a>(&'a self, source: &'a str) -> &'a str {
        self.catalogue.get(source).map_or(source, |listing| &listing.provider.name)
    }

    pub(crate) fn rules(&self) -> Rules<'_> {
        Rules {
            partition_of: &*self.partition_of,
            catalogue: &self.catalogue,
            event_frame: self.frames.event,
            user_frame: self.frames.user,
            order_frame: self.frames.order,
            max_value_bytes: MAX_VALUE_BYTES,
            window: self.window,
        }
    }
}
