//! What is remembered of an event, so that its repeats are recognised.

use std::time::Duration;

use hookfold_providers::EventId;
use hookfold_providers::release_0_1::PayloadDigest;
use hookfold_schemas::Timestamp;

use crate::dedup::hashes::FieldHashes;
use crate::storage::encoding::stored;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct IdentityRecord {
    pub id: EventId,
    /// The partition's clock when it was first seen. `None` never expires: a refund that was forgotten and
    /// then repeated would be added twice.
    pub seen_at: Option<Timestamp>,
    /// Empty if release 0.1.0 recorded the event, until a repeat says more.
    pub hashes: FieldHashes,
    /// The time of a user's event as first delivered. A repeat that is signed later must not outrank newer events.
    pub occurred_at: Option<Timestamp>,
    /// All that release 0.1.0 kept of what an event said.
    pub release_0_1_digest: Option<PayloadDigest>,
    /// The entity's key, in an identity with a record of its own. Release 0.1.0 did not keep it.
    pub entity: Option<String>,
}

stored! { IdentityRecord { 0 id, 1 seen_at, 2 hashes, 3 occurred_at, 4 release_0_1_digest, 5 entity } }

/// Expiry goes by the raw log alone, never the wall clock, so that a rebuild gives the same answers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct DedupWindow {
    /// The latest time of receipt in the partition so far.
    pub clock: Timestamp,
    pub length: Duration,
}

impl DedupWindow {
    pub(crate) fn contains(self, identity: &IdentityRecord) -> bool {
        identity.seen_at.is_none_or(|seen_at| self.clock.since(seen_at) <= self.length)
    }
}
