//! Tells unreadable bytes from other errors, and finds how far they reach.

use std::time::{Duration, Instant};

use hookfold_entities::Topic;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{Message, Offset, TopicPartitionList};

use super::error::ScanError;
use crate::Settings;
use crate::watermarks::Watermarks;

/// A batch with a damaged length causes no error, and simply never arrives. So silence for this long counts as
/// damage.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// Whether a consumer's error means that some partition has damaged bytes. The error does not name the partition.
pub fn is_damage(error: &KafkaError) -> bool {
    use RDKafkaErrorCode::*;
    matches!(
        error.rdkafka_error_code(),
        Some(
            BadMessage
                | BadCompression
                | NotImplemented
                | Underflow
                | InvalidMessage
                | InvalidRecord
                | MessageSizeTooLarge
        )
    )
}

/// Retention causes this error, and so can a damaged batch, because librdkafka may take some of its bytes for an
/// offset.
pub(super) fn is_out_of_range(error: &KafkaError) -> bool {
    error.rdkafka_error_code() == Some(RDKafkaErrorCode::AutoOffsetReset)
}

/// Fetches from single offsets of one partition.
pub(super) struct Prober<'a> {
    pub consumer: &'a BaseConsumer,
    pub settings: &'a Settings,
    pub topic: Topic,
    pub partition: i32,
    /// No true record lies at or past this offset.
    pub end: i64,
}

impl Prober<'_> {
    /// The first offset, from `start` on, at which the partition can be read.
    pub(super) fn first_readable(&self, start: i64) -> Result<i64, ScanError> {
        let mut bad = start - 1;
        let mut good = start;
        let mut step = 1;
        while !self.is_readable(good)? {
            bad = good;
            good = (good + step).min(self.end);
            step *= 2;
        }
        while good - bad > 1 {
            let middle = bad + (good - bad) / 2;
            if self.is_readable(middle)? { good = middle } else { bad = middle }
        }
        Ok(good)
    }

    fn is_readable(&self, offset: i64) -> Result<bool, ScanError> {
        if offset >= self.end {
            return Ok(true);
        }
        // An error from an earlier fetch of damaged bytes can still stop this fetch, so it gets a second try.
        for _ in 0..2 {
            if let Some(is_readable) = self.fetch(offset)? {
                return Ok(is_readable);
            }
        }
        // Silence means damage only if the partition's leader still answers other requests.
        self.current_end().map(|_| false)
    }

    /// Returns whether the record at `offset` is readable, or `None` if nothing arrives.
    fn fetch(&self, offset: i64) -> Result<Option<bool>, ScanError> {
        let name = self.settings.topic(self.topic);
        let failed = |error| ScanError::Kafka(name.clone(), error);
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition_offset(&name, self.partition, Offset::Offset(offset)).map_err(failed)?;
        self.consumer.assign(&assignment).map_err(failed)?;
        let started = Instant::now();
        while started.elapsed() < PROBE_TIMEOUT {
            match self.consumer.poll(Duration::from_millis(100)) {
                Some(Ok(record)) => return Ok(Some(record.offset() < self.current_end()?)),
                Some(Err(KafkaError::PartitionEOF(_))) => return Ok(Some(true)),
                Some(Err(error)) if is_damage(&error) => return Ok(Some(false)),
                Some(Err(error)) if !is_out_of_range(&error) => return Err(failed(error)),
                Some(Err(_)) | None => {}
            }
        }
        Ok(None)
    }

    fn current_end(&self) -> Result<i64, ScanError> {
        Ok(Watermarks::new(self.consumer, self.settings).of(self.topic, self.partition)?.end)
    }
}
