//! The kinds of entity, their states, and the topics that carry them.
//!
//! Code that treats every kind alike goes through [`EntityKind::ALL`] and [`EntityKind::description`]. Code that
//! treats them differently matches with no wildcard, so the compiler lists each place that a new kind must reach.
//!
//! Internal to hookfold: this crate's items are not a stable interface.

mod frames;
mod kind;
mod listed;
mod state;
mod topic;

pub use frames::Frames;
pub use kind::{Description, EntityKind};
pub use state::State;
pub use topic::Topic;
