//! The check that `fuzz/` makes of progress records and checkpoints.

use crate::changelog::progress::{Checkpoint, Progress};

/// Panics unless what is read from `value` can be written and read again unchanged.
pub fn fuzz_progress(value: &[u8]) {
    if let Ok(progress) = Progress::decode(value) {
        assert_eq!(Progress::decode(&progress.encode()).ok(), Some(progress));
    }
    if let Ok(checkpoint) = Checkpoint::decode(value) {
        assert_eq!(Checkpoint::decode(&checkpoint.encode()).ok(), Some(checkpoint));
    }
}
