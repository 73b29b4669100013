//! Makes the fold's rules from the configuration.

use std::sync::Arc;
use std::time::Duration;

use hookfold_entities::Frames;
use hookfold_fold::FoldConfig;
use hookfold_kafka::MAX_VALUE_BYTES;

use crate::keying::{Current, Definitions};

type PartitionOf = dyn Fn(&[u8]) -> i32 + Send + Sync;

#[derive(Clone)]
pub(crate) struct FoldContext {
    partition_of: Arc<PartitionOf>,
    frames: Frames,
    window: Duration,
    pub definitions: Definitions,
    /// As of the last `refresh`.
    current: Arc<Current>,
}

impl FoldContext {
    pub(crate) fn new(
        kafka: &hookfold_kafka::Settings,
        frames: Frames,
        window: Duration,
        definitions: Definitions,
    ) -> Self {
        let kafka = kafka.clone();
        Self {
            partition_of: Arc::new(move |key| kafka.partition_of(key)),
            frames,
            window,
            current: definitions.current(),
            definitions,
        }
    }

    pub(crate) fn refresh(&mut self) {
        self.current = self.definitions.current();
    }

    /// A source that is no longer configured is taken to be named after its provider.
    pub(crate) fn provider_of<'a>(&'a self, source: &'a str) -> &'a str {
        self.current.catalogue.get(source).map_or(source, |listing| &listing.provider.name)
    }

    pub(crate) fn config(&self) -> FoldConfig<'_> {
        FoldConfig {
            partition_of: &*self.partition_of,
            catalogue: &self.current.catalogue,
            keyings: &self.current.keyings,
            frames: self.frames,
            max_value_bytes: MAX_VALUE_BYTES,
            window: self.window,
        }
    }
}
