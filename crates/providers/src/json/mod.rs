//! A forgiving view of a JSON body, in which every field knows its path and a number keeps its digits.
//!
//! `split` checks the syntax and splits one level at a time, with `outline` as its short cut; `read`, `numbers` and
//! `dates` interpret the pieces. The rules for what senders really send are all here, so that every provider shares them.

pub(crate) mod dates;
pub(crate) mod embedded;
pub(crate) mod numbers;
mod outline;
pub(crate) mod pointer;
pub(crate) mod read;
pub(crate) mod split;
mod view;

pub(crate) use view::{Document, Field, Object, Strictness, quote, trim};
