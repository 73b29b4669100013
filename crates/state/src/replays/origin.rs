//! What a rebuilt prefix remembers of where it came from, and how far the move has got.
//!
//! Each list of offsets has one offset for each partition. The field names are stored, so they never change.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub prefix: String,
    pub raw_topic_id: Option<String>,
    pub new_raw_topic_id: Option<String>,
    /// Where the old `raw` ended when the move began.
    pub began_at: Vec<i64>,
    /// The old `raw` needs no copying before these offsets.
    pub next: Vec<i64>,
    /// When a copy resumes, it searches the new `raw` from these offsets for records that it has already copied.
    pub unseen: Vec<i64>,
    /// Only for a rebuild from state.
    pub seed: Option<Seed>,
    pub phase: Phase,
}

/// Where the snapshot stood in the old prefix.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Seed {
    pub raw: Vec<i64>,
    /// Every revision that the snapshot accounts for is before these offsets of `order-state`.
    pub order_state: Vec<i64>,
    /// About how many records the snapshot had, for showing progress.
    pub records: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    CarryingState,
    CarryingLetters,
    /// Raw has lost its start, so the deletions that were there must be made again.
    LackingDeletions,
    Copying,
    /// The states agree, or an operator has accepted the differences.
    Compared,
    /// Fulfilment has been told to switch.
    Offered,
    Abandoned,
}
