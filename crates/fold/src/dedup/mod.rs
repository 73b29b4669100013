//! Recognises a delivery whose event has been seen before.
//!
//! `identity` is what is remembered of each event, and `hashes` is the part of that which covers the event's values.
//! `repeat` uses both to decide whether a later delivery adds to the event, contradicts it, or brings nothing new.

pub(crate) mod hashes;
pub(crate) mod identity;
pub(crate) mod repeat;
