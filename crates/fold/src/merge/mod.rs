//! Merges an event's fields into a state, so that the order of arrival does not matter.
//!
//! `fields` lets code treat a struct's fields by number. `owners` remembers which event set each field.

pub(crate) mod fields;
pub(crate) mod owners;
