//! What hookfold stores for its own use: the changelog, the local store and the notes in `replays`.
//!
//! Internal to hookfold: this crate's items are not a stable interface.

mod changelog;
mod fuzzing;
pub mod replays;
pub mod scans;
mod snapshot;
mod store;

pub use changelog::catch_up::{catch_up, changelog_digest};
pub use changelog::digest::Digest;
pub use changelog::error::RestoreError;
pub use changelog::processed::{Processed, damaged_topics, processed, processed_by, processed_until};
pub use changelog::progress::{Checkpoint, OFFSET_MARK, Outcomes, PROGRESS_KEY, Progress};
pub use changelog::reader::PartitionReader;
pub use changelog::redundancy::prove_redundant;
pub use changelog::status::{Evidence, changelog_lost};
#[doc(hidden)]
pub use fuzzing::fuzz_progress;
pub use snapshot::{Destination, Snapshot, SnapshotError};
pub use store::purge::{Files, Mark};
pub use store::{PartitionStore, Scanned, Store, StoreError, TABLE_BYTES, Unflushed};
