//! Asks where partitions begin and end. It reads no record.

use std::ops::Range;
use std::time::{Duration, Instant};

use hookfold_kafka::{Scan, ScanError, Settings, Topic};
use hookfold_schemas::Timestamp;
use hookfold_state::scans;

use crate::error::{Error, Result};

/// Far longer than the broker takes to abort a dead processor's transaction.
const TRANSACTION_PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Marks {
    kafka: Settings,
    committed: Scan,
    uncommitted: Scan,
}

impl Marks {
    pub(crate) fn new(kafka: &Settings) -> Result<Self> {
        let client = |isolation| {
            let mut config = kafka.consumer(&[]);
            config.remove("group.id").set("isolation.level", isolation);
            scans::idle(kafka, config)
        };
        Ok(Self {
            kafka: kafka.clone(),
            committed: client("read_committed")?,
            uncommitted: client("read_uncommitted")?,
        })
    }

    /// Asks only once.
    pub(crate) fn length(&self, topic: Topic, partition: i32) -> Option<u64> {
        let offsets = hookfold_kafka::Watermarks::new(self.committed.client(), &self.kafka)
            .of(topic, partition)
            .ok()?;
        u64::try_from(offsets.end - offsets.start).ok()
    }

    /// From the first offset that is kept to the first of an open transaction, or else the end.
    pub(crate) fn committed(&self, topic: Topic, partition: i32) -> Result<Range<i64>> {
        self.committed.watermarks().of(topic, partition).map_err(unreadable(topic))
    }

    /// Each partition's end, past any open transaction.
    pub(crate) fn ends(&self, topic: Topic) -> Result<Vec<i64>> {
        let end = |partition| {
            Ok(self.uncommitted.watermarks().of(topic, partition).map_err(unreadable(topic))?.end)
        };
        (0..self.kafka.partitions).map(end).collect()
    }

    /// Waits until the transactions now open on the partition have ended.
    ///
    /// A commit reaches its partitions one by one. After this, a transaction that was seen committed on any
    /// other topic is visible on this one too.
    pub(crate) fn await_transactions(&self, topic: Topic, partition: i32) -> Result<()> {
        let (end, started) = (
            self.uncommitted.watermarks().of(topic, partition).map_err(unreadable(topic))?.end,
            Instant::now(),
        );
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
        self.committed.watermarks().offset_at(topic, partition, time).map_err(unreadable(topic))
    }
}

fn unreadable(topic: Topic) -> impl Fn(ScanError) -> Error {
    move |error| Error::Unreadable { topic, offset: None, cause: format!("Kafka gives no offsets: {error}") }
}
