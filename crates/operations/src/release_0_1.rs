//! Everything in this crate that exists only for what release 0.1.0 wrote, or for a processor that still runs it.

use std::collections::HashMap;

use hookfold_providers::release_0_1;
use hookfold_schemas::Delivery;

/// The likely reason why a processor has refused an operator's erasure.
pub(crate) const ERASURE_HINT: &str = "Release 0.1.0 knows no erasure";

/// The id of the event that 0.1.0 made of a delivery. This release may refuse the same body.
pub(crate) fn event_id(delivery: &Delivery) -> Option<String> {
    release_0_1::read(delivery).map(|old| old.id.to_string())
}

/// Whether 0.1.0 may have begun a rebuild into this prefix. It left no note of the origin, so its copies are the only
/// sign. `last_copied` has the last offset that was copied, for each pair of an old and a new partition.
pub(crate) fn has_begun_rebuild(last_copied: &HashMap<(i32, i32), i64>) -> bool {
    !last_copied.is_empty()
}
