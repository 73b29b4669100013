//! Why a restore did not finish, which says what to do next.

use hookfold_fold::FirstUse;
use hookfold_kafka::ScanError;
use rdkafka::error::KafkaError;

use super::store::StoreError;
use crate::definitions::notes::NoteError;
use crate::error::Error;

pub(super) enum Setback {
    /// The partition has another owner now.
    Cancelled,
    /// Kafka could not be asked. Try again soon.
    Waiting(String),
    /// A repair has met keyings that have no note. Try again once they are settled.
    Unnoted(Vec<FirstUse>),
    /// The topics contradict the partition's progress. It stops, and `hookfold repair` can mend it.
    Inconsistent(String),
    /// It stops, and the message names the remedy.
    Stopped(String),
    /// The whole processor must end.
    Fatal(Error),
}

impl From<ScanError> for Setback {
    fn from(error: ScanError) -> Self {
        match error {
            ScanError::Damaged(_) => Self::Stopped(error.to_string()),
            _ if error.is_unauthorised() => {
                Self::Waiting(format!("{error}; grant the ACLs listed in docs/deploying.md"))
            }
            _ => Self::Waiting(error.to_string()),
        }
    }
}

impl From<NoteError> for Setback {
    fn from(error: NoteError) -> Self {
        match error {
            NoteError::Read(error) => error.into(),
            other => Self::Waiting(other.to_string()),
        }
    }
}

impl From<KafkaError> for Setback {
    fn from(error: KafkaError) -> Self {
        Self::Waiting(error.to_string())
    }
}

impl From<StoreError> for Setback {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Undecodable(_) => Self::Stopped(error.to_string()),
            _ => Self::Fatal(error.into()),
        }
    }
}
