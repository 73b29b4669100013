//! Makes a stopped partition's state again, once an operator has asked.

mod refold;
pub(crate) mod rewrite;
