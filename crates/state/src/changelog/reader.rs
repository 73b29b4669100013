//! The reads of Kafka that a restore makes, on one partition.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hookfold_kafka::{REQUEST_TIMEOUT, Scan, ScanError, Settings, Topic};
use hookfold_schemas::Timestamp;
use rdkafka::consumer::Consumer;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};

use crate::changelog::error::RestoreError;
use crate::changelog::progress::OFFSET_MARK;

/// Short, since the other partitions' restores wait meanwhile.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Readers {
    pub committed: Scan,
    pub uncommitted: Scan,
}

impl Readers {
    pub fn connect(kafka: &Settings) -> Result<Self, ScanError> {
        // The next read's first fetch waits behind this one's last, which finds nothing.
        let mut config = kafka.consumer(&[("fetch.wait.max.ms", "10"), ("fetch.queue.backoff.ms", "1")]);
        let committed = Scan::idle(kafka, config.clone())?.with_patience(PATIENCE);
        config.set("isolation.level", "read_uncommitted");
        Ok(Self { committed, uncommitted: Scan::idle(kafka, config)?.with_patience(PATIENCE) })
    }
}

pub struct Logs<'a> {
    pub kafka: &'a Settings,
    pub partition: i32,
    pub readers: &'a mut Readers,
    pub cancelled: &'a AtomicBool,
}

impl Drop for Logs<'_> {
    fn drop(&mut self) {
        self.readers.committed.close();
        self.readers.uncommitted.close();
    }
}

impl Logs<'_> {
    /// The group's offset, if a transaction wrote it. The broker does not answer while a transaction that
    /// holds this offset can still commit.
    pub fn group_offset(&self) -> Result<Option<i64>, RestoreError> {
        let mut request = TopicPartitionList::new();
        request.add_partition(&self.kafka.topic(Topic::Raw), self.partition);
        let waiting = |error| {
            RestoreError::Unavailable(format!(
                "a transaction is still open, or the group's coordinator is down ({error})"
            ))
        };
        let answer = self.readers.committed.client().committed_offsets(request, REQUEST_TIMEOUT);
        let answer = answer.map_err(waiting)?;
        let element = &answer.elements()[0];
        element.error().map_err(waiting)?;
        Ok(match element.offset() {
            Offset::Offset(offset) if element.metadata() == OFFSET_MARK => Some(offset),
            _ => None,
        })
    }

    pub fn extent(&self, topic: Topic) -> Result<Range<i64>, RestoreError> {
        Ok(self.readers.uncommitted.extent(topic, self.partition)?)
    }

    /// The partition's offsets, once the transactions that are open on it have ended. Before that, a reader
    /// of committed records would miss what has committed beyond them.
    pub fn settled_extent(&self, topic: Topic) -> Result<Range<i64>, RestoreError> {
        let (extent, started) = (self.extent(topic)?, Instant::now());
        while !extent.is_empty() && self.readers.committed.extent(topic, self.partition)?.end < extent.end {
            if started.elapsed() > REQUEST_TIMEOUT {
                return Err(RestoreError::Unavailable(format!(
                    "a transaction is still open on {}",
                    self.name(topic)
                )));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(extent)
    }

    /// The first offset that was written at or after `time`, or else the end.
    pub fn offset_at(&self, topic: Topic, time: Timestamp) -> Result<i64, RestoreError> {
        Ok(self.readers.uncommitted.offset_at(topic, self.partition, time)?)
    }

    /// Visits the committed records at these offsets.
    pub fn each(
        &mut self,
        topic: Topic,
        offsets: Range<i64>,
        mut visit: impl FnMut(&BorrowedMessage) -> Result<(), RestoreError>,
    ) -> Result<(), RestoreError> {
        if offsets.is_empty() {
            return Ok(());
        }
        let scan = &mut self.readers.committed;
        scan.open(topic, [(self.partition, Offset::Offset(offsets.start))])?;
        while let Some(record) = scan.next_record()?.filter(|record| record.offset() < offsets.end) {
            if self.cancelled.load(Ordering::Relaxed) {
                return Err(RestoreError::Cancelled);
            }
            visit(&record)?;
            if record.offset() + 1 == offsets.end {
                break;
            }
        }
        Ok(())
    }

    /// As `topic 3`, for messages.
    pub fn name(&self, topic: Topic) -> String {
        format!("partition {} of {}", self.partition, self.kafka.topic(topic))
    }
}

/// What `read` makes of the last committed record, from `floor` on, that it makes anything of.
pub fn last_record<T>(
    scan: &mut Scan,
    (topic, partition): (Topic, i32),
    floor: i64,
    mut read: impl FnMut(&BorrowedMessage) -> Option<T>,
) -> Result<Option<T>, ScanError> {
    let extent = scan.extent(topic, partition)?;
    let floor = floor.max(extent.start);
    // A transaction's marker takes an offset too.
    let (mut start, mut step) = (extent.end, 2);
    while start > floor {
        (start, step) = ((extent.end - step).max(floor), step.saturating_mul(16));
        scan.open(topic, [(partition, Offset::Offset(start))])?;
        let mut last = None;
        while let Some(record) = scan.next_record()? {
            last = read(&record).or(last);
        }
        if last.is_some() {
            return Ok(last);
        }
    }
    Ok(None)
}
