//! Why a topic could not be read.

use rdkafka::error::{KafkaError, RDKafkaErrorCode};

use super::range::OffsetRange;
use crate::ClientError;

#[derive(Debug, thiserror::Error)]
pub enum ScanError {
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error("cannot read {0}: {1}")]
    Kafka(String, KafkaError),
    #[error("reading {0} makes no progress")]
    Stalled(String),
    #[error(
        "{0} cannot be read: its bytes are damaged or missing; make a replica with a good copy the leader, \
         or give those records up with `hookfold skip {0}`"
    )]
    Damaged(OffsetRange),
    #[error("{0} holds damaged bytes; `hookfold audit` says where")]
    DamagedSomewhere(String),
}

impl ScanError {
    pub fn is_unauthorised(&self) -> bool {
        let code = Some(RDKafkaErrorCode::TopicAuthorizationFailed);
        matches!(self, Self::Kafka(_, error) if error.rdkafka_error_code() == code)
    }
}
