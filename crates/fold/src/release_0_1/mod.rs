//! Everything that exists only because release 0.1.0 stored entities and identities in another form.

mod stored;

pub(crate) use stored::{correct_future_times, entity, guess_order, identity, seen};
