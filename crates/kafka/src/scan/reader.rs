//! Reads partitions from given offsets to where they ended when the scan was opened.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use hookfold_schemas::Timestamp;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use super::damage::{Prober, Stretch, is_damage, is_out_of_range};
use crate::leaders::ask_leaders;
use crate::{Client, ClientError, Settings, Topic};

const PATIENCE: Duration = Duration::from_secs(30);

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
    Damaged(Stretch),
    #[error("{0} holds damaged bytes; `hookfold audit` says where")]
    DamagedSomewhere(String),
}

impl ScanError {
    pub fn is_unauthorised(&self) -> bool {
        let code = Some(RDKafkaErrorCode::TopicAuthorizationFailed);
        matches!(self, Self::Kafka(_, error) if error.rdkafka_error_code() == code)
    }
}

/// Says whether unreadable offsets may be passed over.
type Excuse = fn(&Settings, &Stretch) -> Result<bool, ScanError>;

pub struct Scan {
    consumer: Client<BaseConsumer>,
    plan: Plan,
}

/// All but the consumer, which a record borrows.
struct Plan {
    settings: Settings,
    topic: Topic,
    name: String,
    /// The offsets still to read on each unfinished partition.
    remaining: BTreeMap<i32, Range<i64>>,
    /// Where each partition will have been read to, finished or not.
    reach: Vec<(i32, i64)>,
    /// The one partition being read, once damage has been met. An error does not name its partition.
    alone: Option<i32>,
    patience: Duration,
    excuse: Excuse,
}

impl Scan {
    pub(super) fn with_excuse(
        settings: &Settings,
        mut config: ClientConfig,
        excuse: Excuse,
    ) -> Result<Self, ScanError> {
        config.set("enable.partition.eof", "true");
        let plan = Plan {
            settings: settings.clone(),
            topic: Topic::Raw,
            name: String::new(),
            remaining: BTreeMap::new(),
            reach: Vec::new(),
            alone: None,
            patience: PATIENCE,
            excuse,
        };
        Ok(Self { consumer: settings.open(&config).map_err(ClientError::from)?, plan })
    }

    /// How long any one step may wait for Kafka.
    pub fn with_patience(mut self, patience: Duration) -> Self {
        self.plan.patience = patience;
        self
    }

    /// Leaves what it was reading, and starts each of these partitions at the given offset.
    pub fn open(
        &mut self,
        topic: Topic,
        starts: impl IntoIterator<Item = (i32, Offset)>,
    ) -> Result<(), ScanError> {
        let (mut positions, mut reach, mut remaining) = (Vec::new(), Vec::new(), BTreeMap::new());
        for (partition, start) in starts {
            let Range { start: low, end: high } = self.extent(topic, partition)?;
            let start = match start {
                Offset::Offset(offset) => offset.max(low),
                Offset::OffsetTail(count) => (high - count).max(low),
                Offset::End => high,
                _ => low,
            };
            positions.push((partition, start.min(high)));
            reach.push((partition, start.max(high)));
            if start < high {
                remaining.insert(partition, start..high);
            }
        }
        let plan = &mut self.plan;
        (plan.topic, plan.name) = (topic, plan.settings.topic(topic));
        (plan.remaining, plan.reach, plan.alone) = (remaining, reach, None);
        plan.assign(&self.consumer, positions)
    }

    /// Stops fetching, until it is opened again.
    pub fn close(&mut self) {
        self.plan.remaining.clear();
        _ = self.consumer.unassign();
    }

    /// The offsets that a partition has now. A reader of committed records is told none past an open
    /// transaction.
    pub fn extent(&self, topic: Topic, partition: i32) -> Result<Range<i64>, ScanError> {
        self.plan.extent(&self.consumer, &self.plan.settings.topic(topic), partition)
    }

    /// The first offset that was written at or after `time`, or else the end.
    pub fn offset_at(&self, topic: Topic, partition: i32, time: Timestamp) -> Result<i64, ScanError> {
        let (name, end) = (self.plan.settings.topic(topic), self.extent(topic, partition)?.end);
        let found = ask_leaders(&self.consumer, &name, self.plan.patience, |timeout| {
            let mut times = TopicPartitionList::new();
            times.add_partition_offset(&name, partition, Offset::Offset(time.0.max(0)))?;
            let offsets = self.consumer.offsets_for_times(times, timeout)?;
            offsets.elements().first().map(|found| found.error().map(|()| found.offset())).transpose()
        });
        match found.map_err(|error| ScanError::Kafka(name, error))? {
            Some(Offset::Offset(offset)) => Ok(offset),
            _ => Ok(end),
        }
    }

    /// For asking about the cluster on the same connections.
    pub fn client(&self) -> &BaseConsumer {
        &self.consumer
    }

    /// How many offsets are left. Transaction markers and compacted records count too.
    pub fn remaining(&self) -> u64 {
        self.plan.remaining.values().map(|range| (range.end - range.start) as u64).sum()
    }

    /// Where each unfinished partition ends.
    pub fn ends(&self) -> Vec<(i32, i64)> {
        self.plan.remaining.iter().map(|(partition, range)| (*partition, range.end)).collect()
    }

    /// Where each partition that was opened goes on, once the scan has ended.
    pub fn reach(&self) -> &[(i32, i64)] {
        &self.plan.reach
    }

    /// The next record, or `None` at the end.
    pub fn next_record(&mut self) -> Result<Option<BorrowedMessage<'_>>, ScanError> {
        let (consumer, plan) = (&self.consumer, &mut self.plan);
        let (mut moved_at, mut looked_at, mut last_error) = (Instant::now(), Instant::now(), None);
        while !plan.remaining.is_empty() {
            if plan.alone.is_some_and(|partition| !plan.remaining.contains_key(&partition)) {
                plan.read_first_alone(consumer)?;
            }
            let is_suspect = match consumer.poll(Duration::from_millis(100)) {
                Some(Ok(record)) if !plan.is_believable(consumer, &record)? => true,
                Some(Ok(record)) if plan.advance(&record) => return Ok(Some(record)),
                Some(Err(KafkaError::PartitionEOF(partition))) => {
                    plan.remaining.remove(&partition);
                    false
                }
                Some(Err(error)) if is_damage(&error) || is_out_of_range(&error) => true,
                Some(Err(error)) => match plan.failed(error) {
                    error if error.is_unauthorised() => return Err(error),
                    error => {
                        last_error = Some(error);
                        false
                    }
                },
                Some(Ok(_)) | None => false,
            };
            let is_overdue = looked_at.elapsed() > plan.patience;
            if let Some(error) = last_error.take_if(|_| is_overdue) {
                return Err(error);
            }
            if is_suspect || is_overdue {
                if plan.get_past_damage(consumer)? {
                    moved_at = Instant::now();
                } else if moved_at.elapsed() > 2 * plan.patience {
                    return Err(ScanError::Stalled(plan.name.clone()));
                }
                looked_at = Instant::now();
            }
        }
        Ok(None)
    }

    /// Waits up to `timeout` for a record, past the end too. librdkafka mends broker faults by itself.
    pub fn follow(&self, timeout: Duration) -> Result<Option<BorrowedMessage<'_>>, ScanError> {
        match self.consumer.poll(timeout) {
            Some(Err(error)) if is_damage(&error) => Err(ScanError::DamagedSomewhere(self.plan.name.clone())),
            Some(Err(error)) if is_out_of_range(&error) => Err(self.plan.failed(error)),
            polled => Ok(polled.and_then(Result::ok)),
        }
    }
}

impl Plan {
    fn failed(&self, error: KafkaError) -> ScanError {
        ScanError::Kafka(self.name.clone(), error)
    }

    fn extent(&self, consumer: &BaseConsumer, topic: &str, partition: i32) -> Result<Range<i64>, ScanError> {
        let ask = |timeout| consumer.fetch_watermarks(topic, partition, timeout);
        let marks = ask_leaders(consumer, topic, self.patience, ask);
        marks.map(|(low, high)| low..high).map_err(|error| ScanError::Kafka(topic.to_owned(), error))
    }

    fn assign(
        &self,
        consumer: &BaseConsumer,
        positions: impl IntoIterator<Item = (i32, i64)>,
    ) -> Result<(), ScanError> {
        let mut assignment = TopicPartitionList::new();
        let add = |(id, offset)| assignment.add_partition_offset(&self.name, id, Offset::Offset(offset));
        let added = positions.into_iter().try_for_each(add);
        added.and_then(|()| consumer.assign(&assignment)).map_err(|error| self.failed(error))
    }

    /// No checksum covers a batch's offset, so one that leaps past the partition's end is damage.
    fn is_believable(&self, consumer: &BaseConsumer, record: &BorrowedMessage) -> Result<bool, ScanError> {
        let is_past =
            self.remaining.get(&record.partition()).is_some_and(|range| record.offset() >= range.end);
        Ok(!is_past || record.offset() < self.extent(consumer, &self.name, record.partition())?.end)
    }

    /// Says whether the record is one of those asked for.
    fn advance(&mut self, record: &BorrowedMessage) -> bool {
        let Some(range) = self.remaining.get_mut(&record.partition()) else { return false };
        // A batch with a damaged offset may claim offsets that were read already.
        if record.offset() < range.start {
            return false;
        }
        range.start = record.offset() + 1;
        let is_within = range.start <= range.end;
        if range.is_empty() {
            self.remaining.remove(&record.partition());
        }
        is_within
    }

    fn read_first_alone(&mut self, consumer: &BaseConsumer) -> Result<(), ScanError> {
        let first = self.remaining.first_key_value().map(|(partition, range)| (*partition, range.start));
        self.alone = first.map(|(partition, _)| partition);
        self.assign(consumer, first)
    }

    /// Looks closely at the first unfinished partition, and goes on with that one alone. Says whether
    /// anything was passed over.
    fn get_past_damage(&mut self, consumer: &BaseConsumer) -> Result<bool, ScanError> {
        let Some((&partition, range)) = self.remaining.first_key_value() else { return Ok(false) };
        // Retention may have overtaken the scan, which is no damage.
        let (start, end) = (range.start.max(self.extent(consumer, &self.name, partition)?.start), range.end);
        let prober = Prober { consumer, topic: &self.name, partition, end };
        let readable = prober.first_readable(start).map_err(|error| self.failed(error))?;
        let stretch = Stretch { topic: self.topic, partition, offsets: start..readable };
        if readable > start && !(self.excuse)(&self.settings, &stretch)? {
            return Err(ScanError::Damaged(stretch));
        }
        self.remaining.insert(partition, readable..end);
        self.remaining.retain(|_, range| !range.is_empty());
        self.read_first_alone(consumer)?;
        Ok(readable > start)
    }
}
