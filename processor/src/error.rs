//! What ends a processor. Trouble that is one partition's alone stops only that partition.

use std::path::PathBuf;

use hookfold_kafka::ClientError;
use hookfold_state::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use the state directory {}: {}; give each processor a writable one of its own", .0.display(), .1)]
    StateDir(PathBuf, String),
    #[error("the local store failed: {0}")]
    Store(#[from] StoreError),
    #[error(transparent)]
    Client(#[from] ClientError),
    /// Going on could lose or double an event.
    #[error("{0}")]
    Unsafe(String),
}
