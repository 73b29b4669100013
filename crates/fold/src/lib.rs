//! Decides what a partition's raw records become.
//!
//! - Nothing here does I/O, reads a clock or knows Kafka, so the same records always give the same result.
//! - A batch only reads what is committed. If its transaction fails, dropping it undoes everything.
//! - Any order and repetition of the same events ends in the same state.
//! - Once a user is deleted, nothing that a batch writes holds a personal detail of theirs.
//!
//! `batch` decides each delivery's fate, with `repeat` for one whose event was seen before. An `entity` is an `order`
//! or a `user`, and the `identity` of each of its events. `records` is how those are stored.

mod batch;
mod carry;
mod doubt;
mod encoding;
mod entity;
mod fields;
mod fuzzing;
mod identity;
mod keyings;
mod letter;
mod order;
mod payment;
mod pending;
mod records;
mod repeat;
mod revision;
mod stamps;
mod statement;
#[cfg(test)]
mod tests;
mod user;
mod version_1;

pub use batch::{Batch, BatchOutput, CommittedState, Cursor, DeliveryOutcome, FoldConfig, OutputRecord};
pub use carry::{Carried, carry};
pub use entity::Entity;
#[doc(hidden)]
pub use fuzzing::fuzz_record;
pub use keyings::{KeyingStatus, NewKeying};
pub use letter::{CARRIED_HEADER, FIELD_HEADER, NewDeadLetter, carried_header};
pub use records::{Change, DecodeError, ENTITY, changelog_key, decode_entity, encode_entity, stored_state};
