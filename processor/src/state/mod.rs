//! Step 4: keep the state.

pub(crate) mod directory;
pub(crate) mod processed;
pub(crate) mod progress;
pub(crate) mod restore;
pub(crate) mod store;
