//! Reads one partition number across all the topics, as a restore or a snapshot needs to.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hookfold_kafka::{LogReader, REQUEST_TIMEOUT, ScanError, Settings, Topic};
use hookfold_schemas::Timestamp;
use rdkafka::consumer::Consumer;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};

use super::error::RestoreError;
use super::progress::OFFSET_MARK;
use crate::replays::may_skip;

/// It is short, since the other partitions' restores wait meanwhile.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct PartitionReader<'a> {
    pub kafka: &'a Settings,
    pub partition: i32,
    pub log: &'a mut LogReader,
    pub cancelled: &'a AtomicBool,
}

impl Drop for PartitionReader<'_> {
    fn drop(&mut self) {
        self.log.close();
    }
}

impl PartitionReader<'_> {
    /// Connections that suit these reads, and can serve one partition after another.
    pub fn connect(kafka: &Settings) -> Result<LogReader, ScanError> {
        // The first fetch of each read waits behind the last fetch of the read before, which finds nothing.
        let config = kafka.consumer(&[("fetch.wait.max.ms", "10"), ("fetch.queue.backoff.ms", "1")]);
        Ok(LogReader::new(kafka, config, may_skip)?.with_timeout(STEP_TIMEOUT))
    }

    /// The group's offset, if a transaction wrote it. The broker does not answer while a transaction that
    /// holds this offset can still commit.
    pub fn group_offset(&self) -> Result<Option<i64>, RestoreError> {
        let mut request = TopicPartitionList::new();
        request.add_partition(&self.kafka.topic(Topic::Raw), self.partition);
        let unavailable = |error| {
            RestoreError::Unavailable(format!(
                "a transaction is still open, or the group's coordinator is down ({error})"
            ))
        };
        let answer = self.log.committed.client().committed_offsets(request, REQUEST_TIMEOUT);
        let answer = answer.map_err(unavailable)?;
        let element = &answer.elements()[0];
        element.error().map_err(unavailable)?;
        Ok(match element.offset() {
            Offset::Offset(offset) if element.metadata() == OFFSET_MARK => Some(offset),
            _ => None,
        })
    }

    /// The partition's offsets, with those of open transactions.
    pub fn watermarks(&self, topic: Topic) -> Result<Range<i64>, RestoreError> {
        Ok(self.log.uncommitted.watermarks().of(topic, self.partition)?)
    }

    /// The partition's offsets, once the transactions that are open on it have ended.
    pub fn await_transactions(&self, topic: Topic) -> Result<Range<i64>, RestoreError> {
        let offsets = self.log.await_transactions(topic, self.partition, REQUEST_TIMEOUT)?;
        offsets.ok_or_else(|| {
            RestoreError::Unavailable(format!("a transaction is still open on {}", self.name(topic)))
        })
    }

    /// The first offset that was written at or after `time`, or else the end.
    pub fn offset_at(&self, topic: Topic, time: Timestamp) -> Result<i64, RestoreError> {
        Ok(self.log.uncommitted.watermarks().offset_at(topic, self.partition, time)?)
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
        let scan = &mut self.log.committed;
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

    /// Returns the result of `read` for the last committed record, at or after `floor`, for which it returns `Some`.
    pub fn find_last<T>(
        &mut self,
        topic: Topic,
        floor: i64,
        read: impl FnMut(&BorrowedMessage) -> Option<T>,
    ) -> Result<Option<T>, ScanError> {
        self.log.committed.find_last((topic, self.partition), floor, read)
    }

    /// For messages, as in `partition 3 of hookfold.raw`.
    pub fn name(&self, topic: Topic) -> String {
        format!("partition {} of {}", self.partition, self.kafka.topic(topic))
    }
}
