//! Writes records outside any transaction, for callers that must know that each record arrived.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use hookfold_entities::Topic;
use hookfold_schemas::RawPosition;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::message::{OwnedHeaders, ToBytes};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientConfig, ClientContext};

use crate::topics::max_message_bytes;
use crate::{Client, ClientError, Settings, position_of};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
const CONFIRM_EVERY: usize = 5000;

type Result<T> = std::result::Result<T, WriteError>;

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error("cannot write to {0}: {1}")]
    Refused(String, KafkaError),
    #[error("Kafka has taken no record for {0} in {1} s; try again once it answers")]
    TimedOut(String, u64),
}

/// A record's index, and where it went.
type Receipt = (usize, KafkaResult<RawPosition>);

pub struct Writer {
    kafka: Settings,
    topic: String,
    producer: Client<ThreadedProducer<Receipts>>,
    sent: usize,
    timeout: Duration,
}

#[derive(Default)]
struct Receipts(Mutex<Vec<Receipt>>);

impl ClientContext for Receipts {}

impl ProducerContext for Receipts {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, index: usize) {
        let receipt = result.as_ref().map(position_of).map_err(|(error, _)| error.clone());
        self.0.lock().expect("no panic while locked").push((index, receipt));
    }
}

impl Writer {
    pub fn new(kafka: &Settings, topic: Topic) -> Result<Self> {
        // Gaps are ruled out, so that whatever a failed run wrote to a partition is the start of what it meant to
        // write. A record that timed out would still leave a gap. So records never time out, and `wait` gives up
        // instead.
        let mut config = kafka.producer(&[("queue.buffering.max.kbytes", "32768")]);
        config
            .set("enable.gapless.guarantee", "true")
            .set("message.timeout.ms", "0")
            // The broker applies the topic's size limit to a whole batch. A record larger than `batch.size` is still
            // sent, in a batch of its own.
            .set("batch.size", (max_message_bytes(topic) / 2).to_string());
        Self::open(kafka, topic, &config, DEFAULT_TIMEOUT)
    }

    /// A single record can leave no gap, so this does without librdkafka's experimental setting and its warning.
    pub fn for_one_record(kafka: &Settings, topic: Topic, timeout: Duration) -> Result<Self> {
        Self::open(kafka, topic, &kafka.producer(&[("linger.ms", "0")]), timeout)
    }

    fn open(kafka: &Settings, topic: Topic, config: &ClientConfig, timeout: Duration) -> Result<Self> {
        let producer = kafka.open_with(config, Receipts::default()).map_err(ClientError::from)?;
        Ok(Self { kafka: kafka.clone(), topic: kafka.topic(topic), producer, sent: 0, timeout })
    }

    /// Sends to the partition on which the key belongs.
    pub fn send(&mut self, key: &str, headers: OwnedHeaders, value: &[u8]) -> Result<()> {
        self.send_to(self.kafka.partition_of(key.as_bytes()), key, headers, value)
    }

    pub fn send_to(
        &mut self,
        partition: i32,
        key: &(impl ToBytes + ?Sized),
        headers: OwnedHeaders,
        value: &[u8],
    ) -> Result<()> {
        let topic = &self.topic;
        let mut record = BaseRecord::with_opaque_to(topic, self.sent)
            .partition(partition)
            .key(key)
            .payload(value)
            .headers(headers);
        while let Err((error, returned)) = self.producer.send(record) {
            if error.rdkafka_error_code() != Some(RDKafkaErrorCode::QueueFull) {
                return Err(WriteError::Refused(topic.clone(), error));
            }
            self.wait()?;
            record = returned;
        }
        self.sent += 1;
        Ok(())
    }

    /// Keeps the receipts of a long run from piling up.
    pub fn confirm_if_due(&mut self) -> Result<()> {
        if self.sent >= CONFIRM_EVERY { self.confirm().map(drop) } else { Ok(()) }
    }

    /// Waits for what was sent since the last call, and says where each record went.
    pub fn confirm(&mut self) -> Result<Vec<RawPosition>> {
        while self.receipts().len() < self.sent {
            self.wait()?;
        }
        let mut receipts = std::mem::take(&mut *self.receipts());
        self.sent = 0;
        receipts.sort_by_key(|(index, _)| *index);
        receipts
            .into_iter()
            .map(|(_, receipt)| receipt.map_err(|error| WriteError::Refused(self.topic.clone(), error)))
            .collect()
    }

    /// Waits for one more receipt, if any is due.
    fn wait(&self) -> Result<()> {
        let before = self.receipts().len();
        let started = Instant::now();
        while before < self.sent && self.receipts().len() == before {
            if started.elapsed() > self.timeout {
                return Err(WriteError::TimedOut(self.topic.clone(), self.timeout.as_secs()));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    fn receipts(&self) -> MutexGuard<'_, Vec<Receipt>> {
        self.producer.context().0.lock().expect("no panic while locked")
    }
}
