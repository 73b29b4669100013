//! The settings of a batch.

use std::time::Duration;

use hookfold_entities::Frames;
use hookfold_providers::Catalogue;

use crate::batch::keyings::KeyingStatus;

#[derive(Clone, Copy)]
pub struct FoldConfig<'a> {
    /// Returns the partition on which a key belongs.
    pub partition_of: &'a (dyn Fn(&[u8]) -> i32 + Sync),
    pub catalogue: &'a Catalogue,
    pub keyings: &'a KeyingStatus,
    pub frames: Frames,
    /// The size of the largest event or state that the topics accept.
    pub max_value_bytes: usize,
    /// How long an event is remembered, so that its repeats are recognised.
    pub window: Duration,
}
