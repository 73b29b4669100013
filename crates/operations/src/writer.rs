//! A producer for operations that write to a topic and must know that each one arrived.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use hookfold_kafka::{Client, ClientError, Settings, Topic, max_message_bytes, position_of};
use hookfold_schemas::RawPosition;
use rdkafka::ClientContext;
use rdkafka::error::{KafkaResult, RDKafkaErrorCode};
use rdkafka::message::{OwnedHeaders, ToBytes};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};

use crate::error::{Error, Result};

const PATIENCE: Duration = Duration::from_secs(60);
const CONFIRM_EVERY: usize = 5000;

/// A record's index, and where it went.
type Receipt = (usize, KafkaResult<RawPosition>);

pub(crate) struct Writer {
    kafka: Settings,
    topic: String,
    producer: Client<ThreadedProducer<Receipts>>,
    sent: usize,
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
    pub(crate) fn new(kafka: &Settings, topic: Topic) -> Result<Self> {
        // Without gaps, what a failed run wrote to a partition is a prefix of what it meant to.
        // A record that timed out would be a gap all the same, so none does. `wait` gives up instead.
        let mut config = kafka.producer(&[("queue.buffering.max.kbytes", "32768")]);
        config
            .set("enable.gapless.guarantee", "true")
            .set("message.timeout.ms", "0")
            // The broker holds a whole batch to the topic's limit. A larger record still goes, alone.
            .set("batch.size", (max_message_bytes(topic) / 2).to_string());
        let producer = kafka.open_with(&config, Receipts::default()).map_err(ClientError::from)?;
        Ok(Self { kafka: kafka.clone(), topic: kafka.topic(topic), producer, sent: 0 })
    }

    pub(crate) fn send(&mut self, key: &str, headers: OwnedHeaders, value: &[u8]) -> Result<()> {
        self.send_to(self.kafka.partition_of(key.as_bytes()), key, headers, value)
    }

    pub(crate) fn send_to(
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
                return Err(Error::Write(topic.clone(), error));
            }
            self.wait()?;
            record = returned;
        }
        self.sent += 1;
        Ok(())
    }

    /// Keeps the receipts of a long run from piling up.
    pub(crate) fn confirm_now_and_then(&mut self) -> Result<()> {
        if self.sent >= CONFIRM_EVERY { self.confirm().map(drop) } else { Ok(()) }
    }

    /// Waits for what was sent since the last call, and says where each record went.
    pub(crate) fn confirm(&mut self) -> Result<Vec<RawPosition>> {
        while self.receipts().len() < self.sent {
            self.wait()?;
        }
        let mut receipts = std::mem::take(&mut *self.receipts());
        self.sent = 0;
        receipts.sort_by_key(|(index, _)| *index);
        receipts.into_iter().map(|(_, receipt)| receipt.map_err(Error::NotTaken)).collect()
    }

    /// Waits for one more receipt, if any is due.
    fn wait(&self) -> Result<()> {
        let (before, started) = (self.receipts().len(), Instant::now());
        while before < self.sent && self.receipts().len() == before {
            if started.elapsed() > PATIENCE {
                return Err(Error::WriteStalled);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    fn receipts(&self) -> MutexGuard<'_, Vec<Receipt>> {
        self.producer.context().0.lock().expect("no panic while locked")
    }
}
