//! The state directory, and when the store in it is opened, wiped or deleted.

pub(crate) mod cleanup;
pub(crate) mod directory;
pub(crate) mod recovery;
