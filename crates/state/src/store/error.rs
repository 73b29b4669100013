//! Why the local store failed. Only `Damaged` says that anything in the store is bad.

use std::io::{self, ErrorKind};

use hookfold_fold::DecodeError;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// The disk refused a request. The store's content may well be sound.
    #[error("{0}")]
    Io(io::Error),
    /// `partition` is `None` if the damage is in the files that all partitions share, or cannot be located.
    #[error("it is damaged ({cause})")]
    Damaged { partition: Option<i32>, cause: String },
    /// The bytes passed their checksum, so they are what was written. This stops only their partition.
    #[error("{0}{remedy}", remedy = remedy_for(.0))]
    Undecodable(#[from] DecodeError),
}

fn remedy_for(error: &DecodeError) -> &'static str {
    match error {
        DecodeError::LaterRelease => "",
        DecodeError::Malformed => {
            "; restart the processor, and run `hookfold rebuild` if the partition then stops again"
        }
    }
}

impl StoreError {
    pub fn damaged(cause: impl ToString) -> Self {
        Self::Damaged { partition: None, cause: cause.to_string() }
    }

    /// Records that any damage lies in this partition's own files.
    pub fn in_partition(self, partition: i32) -> Self {
        match self {
            Self::Damaged { cause, .. } => Self::Damaged { partition: Some(partition), cause },
            other => other,
        }
    }

    pub fn is_disk_full(&self) -> bool {
        use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io(error) if matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }
}

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        use ErrorKind::{AlreadyExists, InvalidData, InvalidInput, IsADirectory, NotFound, UnexpectedEof};
        match error {
            fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => match error.kind()
            {
                // A file that is missing, cut short or out of place gives one of these.
                NotFound | AlreadyExists | IsADirectory | UnexpectedEof | InvalidData | InvalidInput => {
                    Self::damaged(error)
                }
                _ => Self::Io(error),
            },
            // fjall does not say why. A full disk is as likely as damage.
            fjall::Error::Poisoned => Self::Io(io::Error::other("a compaction failed")),
            fjall::Error::Locked => Self::Io(io::Error::other("another process is using it")),
            other => Self::damaged(other),
        }
    }
}
