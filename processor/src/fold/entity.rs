//! All that is remembered of one user or order: its state, and the events already seen.

use std::time::Duration;

use hookfold_providers::EventId;
use hookfold_schemas::Timestamp;
use serde::{Deserialize, Serialize};

use super::order::OrderFold;
use super::user::UserFold;

/// So many identities live in the entity's own record, and cost no read or write of their own. Any more
/// get a record each, so that an entity with many events does not grow without bound.
pub(crate) const INLINE_IDENTITIES: usize = 16;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entity {
    /// First, so that the expiry sweep can read it without the rest.
    pub seen: Vec<(EventId, Identity)>,
    /// Whether any of its identities ever got a record of its own.
    pub has_overflowed: bool,
    pub order: Option<Box<OrderFold>>,
    pub user: Option<Box<UserFold>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub meaning: [u8; 8],
    /// The partition's clock when it was first seen. `None` never expires: a refund that was forgotten and
    /// then repeated would be added twice.
    pub seen_at: Option<Timestamp>,
}

/// Expiry goes by the raw log alone, never the wall clock, so that a rebuild gives the same answers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Window {
    /// The latest time of receipt in the partition so far.
    pub clock: Timestamp,
    pub length: Duration,
}

impl Window {
    pub(crate) fn holds(self, identity: &Identity) -> bool {
        identity.seen_at.is_none_or(|seen_at| self.clock.since(seen_at) <= self.length)
    }
}
