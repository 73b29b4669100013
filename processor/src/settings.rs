//! What can be configured of a processor.

use std::path::PathBuf;
use std::time::Duration;

use hookfold_providers::Catalogue;

#[derive(Debug, Clone)]
pub struct Settings {
    pub state_dir: PathBuf,
    /// How long an event's identity is remembered.
    pub window: Duration,
    /// The least time between batches, unless one fills.
    pub commit_interval: Duration,
    /// The local store's write buffer and block cache together.
    pub store_memory: usize,
    /// How many partitions are folded at once. 0 is one for each core.
    pub threads: usize,
    /// Each configured source's provider. Their metrics exist from the start.
    pub catalogue: Catalogue,
}
