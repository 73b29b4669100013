//! Step 2: decide what a partition's raw records become.
//!
//! - Nothing here does I/O, reads a clock or knows Kafka, so the same records always give the same result.
//! - A batch only reads what is committed. If its transaction fails, dropping it undoes everything.
//! - Any order and repetition of the same events ends in the same state.

pub(crate) mod batch;
pub(crate) mod entity;
mod order;
pub(crate) mod records;
mod stamps;
#[cfg(test)]
mod tests;
mod user;
