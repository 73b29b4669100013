//! Reads a topic's committed records without joining a group.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};

use crate::{ClientError, Settings, Topic};

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum ScanError {
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error("cannot read {0}: {1}")]
    Kafka(String, KafkaError),
    #[error("reading {0} made no progress for 30 seconds")]
    Stalled(String),
}

pub struct Scan {
    consumer: BaseConsumer,
    topic: String,
    /// The offsets still to read on each unfinished partition.
    remaining: BTreeMap<i32, std::ops::Range<i64>>,
}

impl Scan {
    /// Starts each partition at the given offset. The scan ends where each partition's committed records
    /// end now.
    pub fn new(
        settings: &Settings,
        topic: Topic,
        starts: impl IntoIterator<Item = (i32, Offset)>,
    ) -> Result<Self, ScanError> {
        let mut config = settings.consumer(&[]);
        config.set("enable.partition.eof", "true").set("auto.offset.reset", "earliest");
        let consumer: BaseConsumer = config.create().map_err(ClientError::from)?;
        let topic = settings.topic(topic);
        let failed = |error| ScanError::Kafka(topic.clone(), error);
        let (mut assignment, mut remaining) = (TopicPartitionList::new(), BTreeMap::new());
        for (partition, start) in starts {
            let (low, high) = watermarks(&consumer, &topic, partition).map_err(failed)?;
            let start = match start {
                Offset::Offset(offset) => offset.max(low),
                Offset::OffsetTail(count) => (high - count).max(low),
                Offset::End => high,
                _ => low,
            };
            assignment.add_partition_offset(&topic, partition, Offset::Offset(start)).map_err(failed)?;
            if start < high {
                remaining.insert(partition, start..high);
            }
        }
        consumer.assign(&assignment).map_err(failed)?;
        Ok(Self { consumer, topic, remaining })
    }

    /// Every partition, from its first record.
    pub fn whole(settings: &Settings, topic: Topic) -> Result<Self, ScanError> {
        Self::new(settings, topic, (0..settings.partitions).map(|partition| (partition, Offset::Beginning)))
    }

    /// How many offsets are left. Transaction markers and compacted records count too.
    pub fn remaining(&self) -> u64 {
        self.remaining.values().map(|range| (range.end - range.start) as u64).sum()
    }

    /// Where each unfinished partition ends.
    pub fn ends(&self) -> Vec<(i32, i64)> {
        self.remaining.iter().map(|(partition, range)| (*partition, range.end)).collect()
    }

    /// The next record, or `None` at the end.
    pub fn next_record(&mut self) -> Result<Option<BorrowedMessage<'_>>, ScanError> {
        let started = Instant::now();
        let mut last_error = None;
        while !self.remaining.is_empty() {
            match self.consumer.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => {
                    let Some(range) = self.remaining.get_mut(&message.partition()) else { continue };
                    range.start = message.offset() + 1;
                    let is_within = range.start <= range.end;
                    if range.is_empty() {
                        self.remaining.remove(&message.partition());
                    }
                    if is_within {
                        return Ok(Some(message));
                    }
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => _ = self.remaining.remove(&partition),
                Some(Err(error)) => last_error = Some(error),
                None => {}
            }
            if started.elapsed() > PATIENCE {
                let topic = self.topic.clone();
                return Err(match last_error {
                    Some(error) => ScanError::Kafka(topic, error),
                    None => ScanError::Stalled(topic),
                });
            }
        }
        Ok(None)
    }

    /// Waits up to `timeout` for a record, past the end too. librdkafka mends broker faults by itself.
    pub fn follow(&self, timeout: Duration) -> Option<BorrowedMessage<'_>> {
        self.consumer.poll(timeout)?.ok()
    }
}

/// A partition that is new, or has just moved, is named in the metadata before its leader answers for it.
fn watermarks(consumer: &BaseConsumer, topic: &str, partition: i32) -> KafkaResult<(i64, i64)> {
    use RDKafkaErrorCode::{LeaderNotAvailable, NotLeaderForPartition, OffsetNotAvailable};
    let started = Instant::now();
    loop {
        match consumer.fetch_watermarks(topic, partition, PATIENCE) {
            Err(KafkaError::MetadataFetch(
                LeaderNotAvailable | NotLeaderForPartition | OffsetNotAvailable,
            )) if started.elapsed() < PATIENCE => {
                std::thread::sleep(Duration::from_millis(100));
            }
            result => return result,
        }
    }
}
