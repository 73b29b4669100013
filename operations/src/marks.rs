//! Asks where partitions begin and end. It reads no record.

use std::ops::Range;
use std::time::{Duration, Instant};

use hookfold_kafka::{ClientError, REQUEST_TIMEOUT, Settings, Topic, ask_leaders};
use hookfold_schemas::Timestamp;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

use crate::error::{Error, Result};

/// Long enough for a partition to get a new leader.
const PATIENCE: Duration = Duration::from_secs(30);
/// Far longer than the broker takes to abort a dead processor's transaction.
const TRANSACTION_PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Marks {
    kafka: Settings,
    committed: BaseConsumer,
    uncommitted: BaseConsumer,
}

impl Marks {
    pub(crate) fn new(kafka: &Settings) -> Result<Self> {
        let client = |isolation| {
            let mut config = kafka.consumer(&[]);
            config.remove("group.id").set("isolation.level", isolation).create().map_err(ClientError::from)
        };
        Ok(Self {
            kafka: kafka.clone(),
            committed: client("read_committed")?,
            uncommitted: client("read_uncommitted")?,
        })
    }

    /// Asks only once.
    pub(crate) fn length(&self, topic: Topic, partition: i32) -> Option<u64> {
        let (low, high) =
            self.committed.fetch_watermarks(&self.kafka.topic(topic), partition, REQUEST_TIMEOUT).ok()?;
        u64::try_from(high - low).ok()
    }

    /// From the first offset that is kept to the first of an open transaction, or else the end.
    pub(crate) fn committed(&self, topic: Topic, partition: i32) -> Result<Range<i64>> {
        self.watermarks(&self.committed, topic, partition)
    }

    /// Waits until the transactions now open on the partition have ended.
    ///
    /// A commit reaches its partitions one by one. After this, a transaction that was seen committed on any
    /// other topic is visible on this one too.
    pub(crate) fn await_transactions(&self, topic: Topic, partition: i32) -> Result<()> {
        let (end, started) = (self.watermarks(&self.uncommitted, topic, partition)?.end, Instant::now());
        loop {
            let visible = self.committed(topic, partition)?.end;
            if visible >= end {
                return Ok(());
            }
            if started.elapsed() > TRANSACTION_PATIENCE {
                let cause = format!(
                    "a transaction has been open at offset {visible} for two minutes, and holds up every \
                     consumer; see `kafka-transactions.sh find-hanging`"
                );
                return Err(Error::Unreadable { topic, offset: None, cause });
            }
            std::thread::sleep(PAUSE);
        }
    }

    /// The first offset written at or after `time`, or else the end.
    pub(crate) fn offset_at(&self, topic: Topic, partition: i32, time: Timestamp) -> Result<i64> {
        let end = self.committed(topic, partition)?.end;
        let found = self.ask(&self.committed, topic, |timeout| {
            let mut times = TopicPartitionList::new();
            times.add_partition_offset(&self.kafka.topic(topic), partition, Offset::Offset(time.0.max(0)))?;
            let offsets = self.committed.offsets_for_times(times, timeout)?;
            offsets.elements().first().map(|found| found.error().map(|()| found.offset())).transpose()
        })?;
        Ok(if let Some(Offset::Offset(offset)) = found { offset } else { end })
    }

    fn watermarks(&self, client: &BaseConsumer, topic: Topic, partition: i32) -> Result<Range<i64>> {
        let name = self.kafka.topic(topic);
        let (low, high) =
            self.ask(client, topic, |timeout| client.fetch_watermarks(&name, partition, timeout))?;
        Ok(low..high)
    }

    fn ask<T>(
        &self,
        client: &BaseConsumer,
        topic: Topic,
        request: impl Fn(Duration) -> KafkaResult<T>,
    ) -> Result<T> {
        ask_leaders(client, &self.kafka.topic(topic), PATIENCE, request).map_err(|error| Error::Unreadable {
            topic,
            offset: None,
            cause: format!("Kafka gives no offsets: {error}"),
        })
    }
}
