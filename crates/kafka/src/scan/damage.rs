//! Tells unreadable bytes from other errors, and finds how far they reach.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{Message, Offset, TopicPartitionList};

use crate::Topic;
use crate::leaders::REQUEST_TIMEOUT;

/// A batch with a damaged length gives no error. It only never arrives.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// A run of offsets in one partition, written `raw 3:120-125`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stretch {
    pub topic: Topic,
    pub partition: i32,
    pub offsets: Range<i64>,
}

impl Stretch {
    pub fn covers(&self, other: &Self) -> bool {
        (self.topic, self.partition) == (other.topic, other.partition)
            && self.offsets.start <= other.offsets.start
            && other.offsets.end <= self.offsets.end
    }

    /// Reads `PARTITION:FIRST-LAST`, or `PARTITION:OFFSET` for a single offset.
    pub fn parse(topic: Topic, text: &str) -> Option<Self> {
        let (partition, offsets) = text.split_once(':')?;
        let (first, last) = offsets.split_once('-').unwrap_or((offsets, offsets));
        let offsets = first.parse().ok()?..last.parse::<i64>().ok()?.checked_add(1)?;
        let partition = partition.parse().ok().filter(|partition| *partition >= 0)?;
        (!offsets.is_empty()).then_some(Self { topic, partition, offsets })
    }
}

impl fmt::Display for Stretch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Range { start, end } = self.offsets;
        write!(f, "{} {}:{start}-{}", self.topic.suffix(), self.partition, end - 1)
    }
}

/// Whether a consumer's error is about the bytes of some partition. It does not say which.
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

/// Besides retention, a damaged batch causes this: librdkafka may take some of its bytes for an offset.
pub(super) fn is_out_of_range(error: &KafkaError) -> bool {
    error.rdkafka_error_code() == Some(RDKafkaErrorCode::AutoOffsetReset)
}

/// Fetches from single offsets of one partition.
pub(super) struct Prober<'a> {
    pub consumer: &'a BaseConsumer,
    pub topic: &'a str,
    pub partition: i32,
    /// No true record lies at or past this offset.
    pub end: i64,
}

impl Prober<'_> {
    /// The first offset, from `start` on, at which the partition can be read.
    pub(super) fn first_readable(&self, start: i64) -> KafkaResult<i64> {
        let (mut bad, mut good, mut step) = (start - 1, start, 1);
        while !self.is_readable(good)? {
            (bad, good, step) = (good, (good + step).min(self.end), 2 * step);
        }
        while good - bad > 1 {
            let middle = bad + (good - bad) / 2;
            if self.is_readable(middle)? { good = middle } else { bad = middle }
        }
        Ok(good)
    }

    fn is_readable(&self, offset: i64) -> KafkaResult<bool> {
        if offset >= self.end {
            return Ok(true);
        }
        // What an earlier fetch of damaged bytes set off can still stop this one, so it gets a second try.
        for _ in 0..2 {
            if let Some(is_readable) = self.fetch(offset)? {
                return Ok(is_readable);
            }
        }
        // The silence is the partition's only if its leader still answers.
        self.current_end().map(|_| false)
    }

    /// Whether what arrives from `offset` is sound. `None` if nothing does.
    fn fetch(&self, offset: i64) -> KafkaResult<Option<bool>> {
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition_offset(self.topic, self.partition, Offset::Offset(offset))?;
        self.consumer.assign(&assignment)?;
        let started = Instant::now();
        while started.elapsed() < PROBE_TIMEOUT {
            match self.consumer.poll(Duration::from_millis(100)) {
                Some(Ok(record)) => return Ok(Some(record.offset() < self.current_end()?)),
                Some(Err(KafkaError::PartitionEOF(_))) => return Ok(Some(true)),
                Some(Err(error)) if is_damage(&error) => return Ok(Some(false)),
                Some(Err(error)) if !is_out_of_range(&error) => return Err(error),
                Some(Err(_)) | None => {}
            }
        }
        Ok(None)
    }

    fn current_end(&self) -> KafkaResult<i64> {
        Ok(self.consumer.fetch_watermarks(self.topic, self.partition, REQUEST_TIMEOUT)?.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stretch_reads_as_it_is_written_and_nonsense_is_refused() {
        let read = |text| Stretch::parse(Topic::Raw, text).map(|stretch| stretch.to_string());
        assert_eq!(read("3:120-125").as_deref(), Some("raw 3:120-125"));
        assert_eq!(read("0:7").as_deref(), Some("raw 0:7-7"));
        for text in ["", "3", "3:", "3:9-8", "-1:4", "3:-4", "3:1-2-3", "3:0-9223372036854775807", "a:1"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
