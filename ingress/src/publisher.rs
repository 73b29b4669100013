//! Writes to the raw topic, and remembers how that went. `watch` draws the conclusions.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, RwLock};
use std::time::{Duration, Instant};

use hookfold_kafka::{Client, ClientError, REQUEST_TIMEOUT, Settings, Topic, raw_headers, serve_reports};
use hookfold_schemas::Delivery;
use rdkafka::error::KafkaError;
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};
use tokio::sync::{Notify, oneshot, watch};

use crate::writes::Writes;

const IDLE_INTERVAL: Duration = Duration::from_secs(1);
const REPORT_INTERVAL: Duration = Duration::from_millis(1);

pub(crate) struct Publisher {
    pub kafka: Settings,
    pub topic: String,
    pub condition: watch::Sender<Condition>,
    config: ClientConfig,
    message_timeout: Duration,
    producer: RwLock<Client<BaseProducer<Reports>>>,
    has_published: Notify,
    writes: Mutex<Writes>,
    trial: Mutex<Option<Trial>>,
}

/// Whether the raw topic can take a webhook. The text says why not.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Condition {
    Writable,
    /// Kafka answers questions, but writes fail.
    Failing(String),
    Unreachable(String),
    /// The topic is not known to keep the guarantees, so nothing is written to it.
    Unchecked(String),
}

/// A webhook that had to be refused, kept to learn when writing works again.
#[derive(Clone)]
struct Trial {
    key: String,
    headers: OwnedHeaders,
    body: Vec<u8>,
}

#[derive(Default)]
struct Reports {
    has_reported: AtomicBool,
}

impl ClientContext for Reports {}

impl ProducerContext for Reports {
    type DeliveryOpaque = Box<oneshot::Sender<Result<(), KafkaError>>>;

    fn delivery(&self, result: &DeliveryResult<'_>, outcome: Self::DeliveryOpaque) {
        self.has_reported.store(true, Ordering::Relaxed);
        _ = outcome.send(result.as_ref().map(drop).map_err(|(error, _)| error.clone()));
    }
}

impl Condition {
    pub(crate) fn trouble(&self) -> Option<&str> {
        match self {
            Self::Writable => None,
            Self::Failing(why) | Self::Unreachable(why) | Self::Unchecked(why) => Some(why),
        }
    }

    pub(crate) fn is_reachable(&self) -> bool {
        matches!(self, Self::Writable | Self::Failing(_))
    }
}

impl Publisher {
    pub(crate) fn new(kafka: &Settings, ack_timeout: Duration) -> Result<Self, ClientError> {
        let message_timeout = ack_timeout.max(Duration::from_secs(5));
        let config = kafka.producer(&[
            // librdkafka sends a request for each partition, so fewer, fuller batches save much.
            ("linger.ms", "10"),
            ("message.timeout.ms", &message_timeout.as_millis().to_string()),
            ("queue.buffering.max.kbytes", "65536"),
        ]);
        Ok(Self {
            kafka: kafka.clone(),
            topic: kafka.topic(Topic::Raw),
            condition: watch::Sender::new(Condition::Unchecked("Kafka does not answer yet".to_owned())),
            producer: RwLock::new(kafka.open_with(&config, Reports::default())?),
            config,
            message_timeout,
            has_published: Notify::new(),
            writes: Mutex::default(),
            trial: Mutex::default(),
        })
    }

    /// Queues the record at once. The future says whether every in-sync replica had it within `timeout`.
    pub(crate) fn publish(
        &self,
        key: &str,
        delivery: &Delivery,
        timeout: Duration,
    ) -> impl Future<Output = bool> + use<'_> {
        self.send(key, raw_headers(delivery), delivery.body, timeout)
    }

    pub(crate) fn send(
        &self,
        key: &str,
        headers: OwnedHeaders,
        body: &[u8],
        timeout: Duration,
    ) -> impl Future<Output = bool> + use<'_> {
        let (partition, sent_at) = (self.kafka.partition_of(key.as_bytes()), Instant::now());
        let (is_checked, was_reachable) = {
            let condition = self.condition.borrow();
            (!matches!(*condition, Condition::Unchecked(_)), condition.is_reachable())
        };
        let (outcome, report) = oneshot::channel();
        if is_checked {
            let record = BaseRecord::with_opaque_to(&self.topic, Box::new(outcome))
                .partition(partition)
                .key(key)
                .payload(body)
                .headers(headers);
            if let Err((error, record)) = self.producer.read().expect("no panic while locked").send(record) {
                _ = record.delivery_opaque.send(Err(error));
            }
            self.has_published.notify_one();
        }
        async move {
            let cause = match tokio::time::timeout_at((sent_at + timeout).into(), report).await {
                Ok(Ok(Ok(()))) => {
                    self.writes().succeeded(partition, Instant::now());
                    return true;
                }
                Ok(Ok(Err(error))) => error.to_string(),
                _ => format!("no acknowledgement came within {timeout:?}"),
            };
            // A failure in a known outage is no news, and must not outlast it.
            if was_reachable {
                tracing::warn!(partition, cause, "Kafka did not take a webhook");
                self.writes().failed(partition, cause, sent_at, Instant::now());
            }
            false
        }
    }

    /// Tells waiting requests their outcome. As a task, it wakes them more cheaply than a thread could.
    pub(crate) async fn confirm_forever(&self) {
        loop {
            if self.confirm() {
                tokio::time::sleep(REPORT_INTERVAL).await;
            } else {
                // Errors and log lines come while it is idle too.
                _ = tokio::time::timeout(IDLE_INTERVAL, self.has_published.notified()).await;
            }
        }
    }

    /// Says whether more reports are to come.
    fn confirm(&self) -> bool {
        let producer = self.producer.read().expect("no panic while locked");
        // Records that other threads queue meanwhile can make one pass stop early.
        loop {
            let is_awaiting = serve_reports(&producer);
            if !producer.context().has_reported.swap(false, Ordering::Relaxed) {
                return is_awaiting;
            }
        }
    }

    /// Only a write shows that writing works again, an ingress that is not ready gets no traffic, and `raw` may
    /// hold nothing but signed webhooks. So one that was refused is written again until it gets through. The
    /// sender's own retry is then a duplicate.
    pub(crate) fn keep_for_trials(&self, key: &str, delivery: &Delivery) {
        if self.writes().failure(Instant::now()).is_some() {
            let trial =
                Trial { key: key.to_owned(), headers: raw_headers(delivery), body: delivery.body.to_vec() };
            *self.trial.lock().expect("no panic while locked") = Some(trial);
        }
    }

    pub(crate) async fn run_trials(&self) -> Infallible {
        loop {
            tokio::time::sleep(IDLE_INTERVAL).await;
            self.until_reachable().await;
            if let Some(Trial { key, headers, body }) = self.due_trial() {
                self.send(&key, headers, &body, self.message_timeout).await;
            }
        }
    }

    fn due_trial(&self) -> Option<Trial> {
        let mut trial = self.trial.lock().expect("no panic while locked");
        trial.take_if(|_| self.writes().failure(Instant::now()).is_none());
        trial.clone()
    }

    pub(crate) fn writes(&self) -> MutexGuard<'_, Writes> {
        self.writes.lock().expect("no panic while locked")
    }

    pub(crate) fn is_writable(&self) -> bool {
        *self.condition.borrow() == Condition::Writable
    }

    pub(crate) fn writability(&self) -> Result<(), String> {
        self.condition.borrow().trouble().map_or(Ok(()), |why| Err(why.to_owned()))
    }

    pub(crate) async fn until_reachable(&self) {
        _ = self.condition.subscribe().wait_for(Condition::is_reachable).await;
    }

    /// Succeeds once any of the topic's leaders answers on the producer's own connection. One leader is enough, since
    /// an unreachable broker must not turn away the other brokers' webhooks. This call blocks.
    pub(crate) fn ping_leader(&self) -> Result<(), String> {
        let producer = self.producer.read().expect("no panic while locked");
        let metadata = producer
            .client()
            .fetch_metadata(Some(&self.topic), REQUEST_TIMEOUT)
            .map_err(|error| format!("the producer gets no metadata: {error}"))?;
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        let partition_by_leader: BTreeMap<_, _> =
            partitions.filter(|it| it.leader() >= 0).map(|it| (it.leader(), it.id())).collect();

        // A new topic may have no leader in this broker's metadata yet. The probe is what checks for leaders.
        let mut outcome = Ok(());
        for partition in partition_by_leader.into_values() {
            match producer.client().fetch_watermarks(&self.topic, partition, REQUEST_TIMEOUT) {
                Err(error) if !is_from_broker(&error) => {
                    outcome = Err(format!("the producer reaches no leader: {error}"));
                }
                // Even a refusal shows that the connection works.
                _ => return Ok(()),
            }
        }
        outcome
    }

    /// An idempotent producer that has met a fatal error never sends again.
    pub(crate) fn fatal_error(&self) -> Option<String> {
        self.producer.read().expect("no panic while locked").client().fatal_error().map(|(_, reason)| reason)
    }

    /// The old producer may finish what it holds, since its other partitions may be in good order.
    pub(crate) fn replace_producer(&self) -> Result<(), ClientError> {
        let fresh = self.kafka.open_with(&self.config, Reports::default())?;
        let old = std::mem::replace(&mut *self.producer.write().expect("no panic while locked"), fresh);
        self.writes().forget_producer();
        let timeout = self.message_timeout;
        tokio::task::spawn_blocking(move || old.flush(timeout));
        Ok(())
    }
}

/// librdkafka's own errors, such as a timeout, have negative codes.
fn is_from_broker(error: &KafkaError) -> bool {
    error.rdkafka_error_code().is_some_and(|code| code as i32 > 0)
}
