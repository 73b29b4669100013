//! Where fulfilment's consumer groups stand on an `order-state` topic.

use std::time::Duration;

use hookfold_kafka::{Probe, Scan, Settings, Topic};
use hookfold_state::scans;
use rdkafka::consumer::Consumer;
use rdkafka::{Message, Offset, TopicPartitionList};

use crate::error::{Error, Result};
use crate::offsets;

const OFFSET_FETCH_TIMEOUT: Duration = Duration::from_secs(15);

/// Reads a consumer group's committed offsets without joining the group.
pub(super) struct ConsumerGroup {
    pub id: String,
    kafka: Settings,
    scan: Scan,
}

impl ConsumerGroup {
    pub(super) fn of(kafka: &Settings, groups: &[String]) -> Result<Vec<Self>> {
        let partitions = Probe::new(kafka)?.partitions(Topic::OrderState)?;
        let kafka = &Settings { partitions: partitions.unwrap_or(kafka.partitions), ..kafka.clone() };
        let connect = |group: &String| {
            let mut config = kafka.consumer(&[]);
            config.set("group.id", group);
            Ok(Self { id: group.clone(), kafka: kafka.clone(), scan: scans::idle(kafka, config)? })
        };
        groups.iter().map(connect).collect()
    }

    pub(super) fn ends(&self) -> Result<Vec<i64>> {
        offsets::fetch_ends(&self.kafka, Topic::OrderState)
    }

    pub(super) fn has_begun(&self) -> Result<bool> {
        Ok(self.offsets()?.iter().any(Option::is_some))
    }

    /// Whether the group has read every committed record before `ends`. Comparing offsets is not enough, because a
    /// group's offset may stop just before a transaction's marker.
    pub(super) fn has_read_to(&mut self, ends: &[i64]) -> Result<bool> {
        let log = offsets::connect(&self.kafka)?;
        for ((partition, offset), end) in (0..).zip(self.offsets()?).zip(ends) {
            if offset >= Some(*end) {
                continue;
            }
            offsets::await_transactions(&log, Topic::OrderState, partition)?;
            self.scan
                .open(Topic::OrderState, [(partition, offset.map_or(Offset::Beginning, Offset::Offset))])?;
            let is_behind = self.scan.next_record()?.is_some_and(|record| record.offset() < *end);
            self.scan.close();
            if is_behind {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn offsets(&self) -> Result<Vec<Option<i64>>> {
        let failed = |error| Error::Group(self.id.clone(), error);
        let mut request = TopicPartitionList::new();
        request.add_partition_range(&self.kafka.topic(Topic::OrderState), 0, self.kafka.partitions - 1);
        let answer = self.scan.client().committed_offsets(request, OFFSET_FETCH_TIMEOUT).map_err(failed)?;
        let mut offsets = vec![None; self.kafka.partitions as usize];
        for element in answer.elements() {
            element.error().map_err(failed)?;
            if let Offset::Offset(offset) = element.offset() {
                offsets[element.partition() as usize] = Some(offset);
            }
        }
        Ok(offsets)
    }
}
