//! The settings of a batch.

use std::time::Duration;

use hookfold_entities::Frames;
use hookfold_providers::Catalogue;

use crate::batch::keyings::KeyingStatus;

#[derive(Clone, Copy)]
pub struct FoldConfig<'a> {
    /// The partition on which a key belongs.
    pub partition_of: &'a (dyn Fn(&[u8]) -> i32 + Sync),
    pub catalogue: &'a Catalogue,
    pub keyings: &'a KeyingStatus,
    pub frames: Frames,
    /// The largest event or state that its topic takes.
    pub max_value_bytes: usize,
    pub window: Duration,
}
