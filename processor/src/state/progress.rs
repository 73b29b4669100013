//! The changelog record that says how far a partition has been processed.

use hookfold_schemas::Timestamp;
use serde::{Deserialize, Serialize};

use crate::fold::batch::Cursor;

pub(crate) const PROGRESS_KEY: &[u8] = b"p";
/// Marks the group offsets that a transaction wrote, as opposed to an operator's reset.
pub(crate) const OFFSET_MARK: &str = "hookfold";

/// The last record of every transaction on a partition.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// Random, and chosen when the partition's first record is processed. It tells this changelog from
    /// another cluster's, or from an earlier topic of the same name.
    pub lineage: u64,
    /// How many partitions the topics had.
    pub partitions: i32,
    /// The raw offset to read next. Unlike the group's offset, this never expires.
    pub next_offset: i64,
    /// The latest time of receipt so far.
    pub clock: Timestamp,
    /// The clock when expired identities were last removed.
    pub swept_at: Timestamp,
}

impl Progress {
    pub(crate) fn encode(&self) -> Box<[u8]> {
        crate::fold::records::encode(self)
    }

    pub(crate) fn cursor(&self) -> Cursor {
        Cursor { next_offset: self.next_offset, clock: self.clock }
    }
}
