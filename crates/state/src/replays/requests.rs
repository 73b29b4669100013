//! Reads the skips and repairs that operators have asked for.

use hookfold_kafka::{OffsetRange, Scan, ScanError, Settings, Topic};
use hookfold_schemas::Timestamp;
use rdkafka::Offset;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};

use super::notes::{Note, OperatorRequest};

/// The requests about one partition, each with the time at which it was made.
#[derive(Debug, Default)]
pub struct Requests(pub Vec<(OperatorRequest, Timestamp)>);

impl Requests {
    pub fn read(settings: &Settings, partition: i32) -> Result<Self, ScanError> {
        // A request that is lost to damage only leaves a reader stopped, so this scan passes over any damage.
        let mut scan = Scan::with_skip_policy(settings, settings.consumer(&[]), |_, _| Ok(true))?;
        scan.open(Topic::Replays, [(partition, Offset::Beginning)])?;
        let mut requests = Vec::new();
        while let Some(record) = scan.next_record()? {
            if let Ok(Note::Request(request, at)) = Note::read(&record) {
                requests.push((request, at));
            }
        }
        Ok(Self(requests))
    }

    /// Finds no requests if the `replays` topic is missing or forbidden, since a processor can run without it.
    pub fn read_if_allowed(settings: &Settings, partition: i32) -> Result<Self, ScanError> {
        match Self::read(settings, partition) {
            Err(error) if error.is_unauthorised() => {
                tracing::warn!(
                    "{error}; until the ACLs in docs/deploying.md are granted, no skip or repair takes effect"
                );
                Ok(Self::default())
            }
            Err(ScanError::Kafka(_, KafkaError::MetadataFetch(RDKafkaErrorCode::UnknownPartition))) => {
                Ok(Self::default())
            }
            requests => requests,
        }
    }

    /// Whether an operator has allowed all of `range` to be passed over.
    pub fn allows_skip(&self, range: &OffsetRange) -> bool {
        self.0.iter().any(|(request, _)| matches!(request, OperatorRequest::Skip(skip) if skip.covers(range)))
    }
}

/// The usual skip policy: unreadable offsets are passed over only if an operator has asked for that.
pub fn may_skip(settings: &Settings, range: &OffsetRange) -> Result<bool, ScanError> {
    Ok(Requests::read_if_allowed(settings, range.partition)?.allows_skip(range))
}
