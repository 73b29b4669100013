//! Step 2: decide what a partition's raw records become.
//!
//! - Nothing here does I/O, reads a clock or knows Kafka, so the same records always give the same result.
//! - A batch only reads what is committed. If its transaction fails, dropping it undoes everything.
//! - Any order and repetition of the same events ends in the same state.
//! - Once a user is deleted, nothing that a batch writes holds a personal detail of theirs.
//!
//! `batch` decides each delivery's fate, with `repeat` for one whose event was seen before. An `entity` is an `order`
//! or a `user`, and the `identity` of each of its events. `records` is how those are stored.

pub(crate) mod batch;
pub(crate) mod carry;
mod doubt;
mod encoding;
pub(crate) mod entity;
mod fields;
pub(crate) mod fuzzing;
mod identity;
pub(crate) mod letter;
mod order;
mod payment;
mod pending;
pub(crate) mod records;
mod repeat;
mod revision;
mod stamps;
pub(crate) mod standing;
mod statement;
#[cfg(test)]
mod tests;
mod user;
mod version_1;
