//! What an audit finds. Nothing here holds a personal detail.

use serde::{Serialize, Serializer};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FaultKind {
    /// A processed delivery that became none of an event, a duplicate, a ping, an ignored delivery and a dead letter.
    Lost,
    /// A delivery with two outcomes, or an event that was written twice within the window.
    Doubled,
    /// An event or dead letter that no processed delivery explains.
    Stray,
    /// A raw offset that holds no record.
    MissingRaw,
    RevisionGap,
    RevisionRepeated,
    CompletedTwice,
    /// The changelog and a state topic disagree.
    StateMismatch,
    Unreadable,
}

impl FaultKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Lost => "lost",
            Self::Doubled => "doubled",
            Self::Stray => "stray",
            Self::MissingRaw => "missing_raw",
            Self::RevisionGap => "revision_gap",
            Self::RevisionRepeated => "revision_repeated",
            Self::CompletedTwice => "completed_twice",
            Self::StateMismatch => "state_mismatch",
            Self::Unreadable => "unreadable",
        }
    }
}

impl Serialize for FaultKind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Fault {
    pub kind: FaultKind,
    pub key: Option<String>,
    /// The topic's name, without the prefix.
    pub topic: &'static str,
    pub partition: i32,
    pub offset: Option<i64>,
    pub detail: String,
}

/// Something that an audit could not check. It does not count as a fault.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Unchecked {
    pub kind: &'static str,
    pub count: u64,
    /// What was counted, and why it could not be checked.
    pub detail: &'static str,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct AuditSummary {
    pub faults: u64,
    /// Raw records that were read, and had been processed.
    pub deliveries: u64,
    pub events: u64,
    pub duplicates: u64,
    pub pings: u64,
    /// Ignored types and test deliveries.
    pub ignored: u64,
    pub dead_letters: u64,
    pub revisions: u64,
    pub entities: u64,
    #[serde(skip)]
    pub(super) pending: u64,
    #[serde(skip)]
    pub(super) raw_expired: u64,
    #[serde(skip)]
    pub(super) skipped: u64,
    #[serde(skip)]
    pub(super) outcome_expired: u64,
    #[serde(skip)]
    pub(super) compacted: u64,
}

impl AuditSummary {
    pub fn unchecked(&self) -> Vec<Unchecked> {
        let all = [
            ("pending", self.pending, "deliveries that no processor had reached"),
            ("raw_expired", self.raw_expired, "deliveries that retention has removed from raw"),
            ("skipped", self.skipped, "raw offsets that an operator gave up with `hookfold skip`"),
            (
                "outcome_expired",
                self.outcome_expired,
                "deliveries whose event or dead letter retention may have removed",
            ),
            ("compacted", self.compacted, "earlier revisions that are gone, as after compaction or a repair"),
        ];
        let some = all.into_iter().filter(|(_, count, _)| *count > 0);
        some.map(|(kind, count, detail)| Unchecked { kind, count, detail }).collect()
    }

    pub(super) fn plus(self, other: &Self) -> Self {
        Self {
            faults: self.faults + other.faults,
            deliveries: self.deliveries + other.deliveries,
            events: self.events + other.events,
            duplicates: self.duplicates + other.duplicates,
            pings: self.pings + other.pings,
            ignored: self.ignored + other.ignored,
            dead_letters: self.dead_letters + other.dead_letters,
            revisions: self.revisions + other.revisions,
            entities: self.entities + other.entities,
            pending: self.pending + other.pending,
            raw_expired: self.raw_expired + other.raw_expired,
            skipped: self.skipped + other.skipped,
            outcome_expired: self.outcome_expired + other.outcome_expired,
            // A damaged record can claim any revision.
            compacted: self.compacted.saturating_add(other.compacted),
        }
    }
}
