//! A forgiving view of a JSON body, in which every field knows its path and a number keeps its digits.
//!
//! serde_json checks the syntax and splits one level at a time; `read`, `numbers` and `dates` interpret
//! the pieces. The rules for what senders really send are all here, so that every provider shares them.

pub(crate) mod dates;
pub(crate) mod embedded;
pub(crate) mod numbers;
pub(crate) mod pointer;
pub(crate) mod read;
pub(crate) mod split;
mod view;

pub(crate) use view::{Document, Field, Need, Object, quote, trim};
