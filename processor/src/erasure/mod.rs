//! Removes what a deleted user leaves behind in the local store and the compacted topics.

mod nudge;
pub(crate) mod scrubber;
