//! All that this crate needs only in order to read what release 0.1.0 stored.

use hookfold_schemas::Timestamp;

/// The version byte of that release's progress records.
pub(crate) const PROGRESS_VERSION: u8 = 1;

/// A snapshot is proved by its digest, which that release's progress records lack.
pub(crate) const NO_SNAPSHOT: &str = "release 0.1.0 wrote it; upgrade the processors first";

/// The fields of its progress record, which are the first five of today's.
#[derive(serde::Deserialize)]
pub(crate) struct ProgressFields {
    pub lineage: u64,
    pub partitions: i32,
    pub next_offset: i64,
    pub clock: Timestamp,
    pub swept_at: Timestamp,
}
