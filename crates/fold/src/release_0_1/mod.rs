//! Everything that exists only because release 0.1.0 stored entities and identities in another form.
//!
//! `stored` reads that release's records. `repeats` compares a delivery with an event that it recorded. That release
//! knew only orders and users, so neither a new field nor a new kind of entity changes anything here.

#![allow(clippy::needless_update, reason = "the types may gain fields")]

mod repeats;
mod stored;

pub(crate) use repeats::{Recalled, first_occurred_at, is_retry_of_recorded_event, recall};
pub(crate) use stored::{VERSION, correct_future_times, read_entity, read_identity, read_inline_identities};
