//! Measures how far behind the processor is, on a thread of its own, so that it is right even when the
//! transaction loop is stuck.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use hookfold_kafka::{ClientError, Settings, Topic, serve_errors};
use hookfold_schemas::Timestamp;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

use crate::metrics::METRICS;

const INTERVAL: Duration = Duration::from_secs(1);
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

/// A client that is told a partition's true end, past any open transaction.
pub(crate) fn watermark_client(kafka: &Settings) -> Result<BaseConsumer, ClientError> {
    Ok(kafka.consumer(&[]).remove("group.id").set("isolation.level", "read_uncommitted").create()?)
}

/// librdkafka goes on asking a dead leader for offsets, for 15 minutes, unless it is made to look again.
pub(crate) fn find_leaders(client: &BaseConsumer, topic: &str) -> KafkaResult<()> {
    client.fetch_metadata(Some(topic), REQUEST_TIMEOUT).map(drop)
}

/// Its thread ends when it is dropped.
pub(crate) struct Lag(Arc<Shared>);

#[derive(Default)]
struct Shared {
    positions: Mutex<BTreeMap<i32, Position>>,
    kafka_answers: AtomicBool,
}

struct Position {
    next_offset: i64,
    /// Everything received before this has been processed.
    current_at: Timestamp,
}

impl Lag {
    pub(crate) fn start(kafka: &Settings) -> Result<Self, ClientError> {
        let (client, topic) = (watermark_client(kafka)?, kafka.topic(Topic::Raw));
        let shared = Arc::new(Shared::default());
        let weak = Arc::downgrade(&shared);
        let watch = move || {
            while let Some(shared) = weak.upgrade() {
                shared.kafka_answers.store(shared.measure(&client, &topic).is_ok(), Ordering::Relaxed);
                serve_errors(&client);
                drop(shared);
                std::thread::sleep(INTERVAL);
            }
        };
        std::thread::Builder::new().name("lag".into()).spawn(watch).expect("a thread can be started");
        Ok(Self(shared))
    }

    pub(crate) fn kafka_answers(&self) -> bool {
        self.0.kafka_answers.load(Ordering::Relaxed)
    }

    pub(crate) fn advance(&self, partition: i32, next_offset: i64, clock: Timestamp) {
        let mut positions = self.0.positions();
        let current_at = if clock == Timestamp(0) { Timestamp::now() } else { clock };
        let position = positions.entry(partition).or_insert(Position { next_offset, current_at });
        *position = Position { next_offset, current_at: position.current_at.max(clock) };
    }

    pub(crate) fn forget(&self, partition: i32) {
        self.0.positions().remove(&partition);
        for gauge in [&METRICS.lag_records, &METRICS.lag_seconds] {
            _ = gauge.remove_label_values(&[partition.to_string()]);
        }
    }
}

impl Shared {
    fn positions(&self) -> MutexGuard<'_, BTreeMap<i32, Position>> {
        self.positions.lock().expect("no panic while locked")
    }

    fn measure(&self, client: &BaseConsumer, topic: &str) -> KafkaResult<()> {
        let mut request = TopicPartitionList::new();
        for partition in self.positions().keys() {
            request.add_partition_offset(topic, *partition, Offset::End)?;
        }
        find_leaders(client, topic)?;
        if request.count() == 0 {
            return Ok(());
        }
        let asked_at = Timestamp::now();
        for end in client.offsets_for_times(request, REQUEST_TIMEOUT)?.elements() {
            let mut positions = self.positions();
            let (Offset::Offset(offset), Some(position)) =
                (end.offset(), positions.get_mut(&end.partition()))
            else {
                continue;
            };
            let records = (offset - position.next_offset).max(0);
            if records == 0 {
                position.current_at = asked_at;
            }
            let label = [end.partition().to_string()];
            METRICS.lag_records.with_label_values(&label).set(records as f64);
            METRICS
                .lag_seconds
                .with_label_values(&label)
                .set(asked_at.since(position.current_at).as_secs_f64());
        }
        Ok(())
    }
}
