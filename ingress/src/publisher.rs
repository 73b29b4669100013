//! Writes to the raw topic, and keeps watch on whether that can work.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, RwLock};
use std::time::Duration;

use hookfold_kafka::{ClientError, LayoutError, Probe, Settings, Topic, raw_headers, serve_reports};
use hookfold_schemas::Delivery;
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};
use tokio::sync::{Notify, oneshot, watch};

use crate::metrics::METRICS;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const REPORT_INTERVAL: Duration = Duration::from_millis(1);

pub(crate) struct Publisher {
    kafka: Settings,
    topic: String,
    config: ClientConfig,
    producer: RwLock<BaseProducer<Reports>>,
    has_published: Notify,
    probe: Arc<Probe>,
    /// Nothing is written before the topic's layout has been checked.
    is_checked: AtomicBool,
    reachable: watch::Sender<bool>,
}

#[derive(Default)]
struct Reports {
    /// Logged once a second by `watch`, rather than once for each record.
    last_failure: Mutex<Option<KafkaError>>,
    has_reported: AtomicBool,
}

impl Reports {
    fn note(&self, error: &KafkaError) {
        *self.last_failure.lock().expect("no panic while locked") = Some(error.clone());
    }
}

impl ClientContext for Reports {}

impl ProducerContext for Reports {
    type DeliveryOpaque = Box<oneshot::Sender<()>>;

    fn delivery(&self, result: &DeliveryResult<'_>, stored: Self::DeliveryOpaque) {
        self.has_reported.store(true, Ordering::Relaxed);
        match result {
            Ok(_) => _ = stored.send(()),
            Err((error, _)) => self.note(error),
        }
    }
}

impl Publisher {
    pub(crate) fn new(kafka: &Settings, ack_timeout: Duration) -> Result<Self, ClientError> {
        let message_timeout = ack_timeout.max(Duration::from_secs(5)).as_millis().to_string();
        let config = kafka.producer(&[
            // librdkafka sends a request for each partition, so fewer, fuller batches save much.
            ("linger.ms", "10"),
            ("message.timeout.ms", &message_timeout),
            ("queue.buffering.max.kbytes", "65536"),
        ]);
        Ok(Self {
            kafka: kafka.clone(),
            topic: kafka.topic(Topic::Raw),
            producer: RwLock::new(config.create_with_context(Reports::default())?),
            has_published: Notify::new(),
            probe: Arc::new(Probe::new(kafka)?),
            config,
            is_checked: AtomicBool::new(false),
            reachable: watch::Sender::new(false),
        })
    }

    /// Queues the record at once. The future says whether every in-sync replica has it.
    pub(crate) fn publish(&self, key: &str, delivery: &Delivery) -> impl Future<Output = bool> + use<> {
        let (stored, confirmation) = oneshot::channel();
        if self.is_checked.load(Ordering::Acquire) {
            let record = BaseRecord::with_opaque_to(&self.topic, Box::new(stored))
                .partition(self.kafka.partition_of(key.as_bytes()))
                .key(key)
                .payload(delivery.body)
                .headers(raw_headers(delivery));
            let producer = self.producer.read().expect("no panic while locked");
            if let Err((error, _)) = producer.send(record) {
                producer.context().note(&error);
            }
            self.has_published.notify_one();
        }
        async { confirmation.await.is_ok() }
    }

    /// Tells waiting requests their outcome. As a task, it wakes them more cheaply than a thread could.
    pub(crate) async fn confirm_forever(&self) {
        loop {
            if self.confirm() {
                tokio::time::sleep(REPORT_INTERVAL).await;
            } else {
                // Errors and log lines come while it is idle too.
                _ = tokio::time::timeout(PROBE_INTERVAL, self.has_published.notified()).await;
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

    pub(crate) fn is_reachable(&self) -> bool {
        *self.reachable.borrow()
    }

    pub(crate) async fn until_reachable(&self) {
        _ = self.reachable.subscribe().wait_for(|reachable| *reachable).await;
    }

    /// Checks the layout once, then probes for ever. It returns only what waiting cannot mend.
    pub(crate) async fn watch(&self) -> LayoutError {
        let mut has_warned = false;
        loop {
            let (probe, is_checked) = (self.probe.clone(), self.is_checked.load(Ordering::Acquire));
            let ask = move || if is_checked { probe.reach(Topic::Raw) } else { probe.ensure(&[Topic::Raw]) };
            let answer = tokio::task::spawn_blocking(ask).await.expect("the probe does not panic");
            match &answer {
                Ok(()) => {
                    self.is_checked.store(true, Ordering::Release);
                    if std::mem::take(&mut has_warned) {
                        tracing::info!("Kafka answers");
                    }
                }
                Err(LayoutError::Unreachable(_)) if has_warned => {}
                Err(error @ LayoutError::Unreachable(_)) => {
                    tracing::warn!("{error}");
                    has_warned = true;
                }
                Err(_) => return answer.expect_err("matched as an error"),
            }
            self.reachable.send_replace(answer.is_ok());
            METRICS.kafka_up.set(answer.is_ok().into());
            if let Err(error) = self.tend_producer() {
                return error.into();
            }
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }

    /// An idempotent producer that has met a fatal error never sends again, so it is replaced.
    fn tend_producer(&self) -> Result<(), ClientError> {
        let fatal = {
            let producer = self.producer.read().expect("no panic while locked");
            if let Some(error) = producer.context().last_failure.lock().expect("no panic while locked").take()
            {
                tracing::warn!(%error, "Kafka did not take a webhook");
            }
            producer.client().fatal_error()
        };
        if let Some((_, reason)) = fatal {
            tracing::warn!(reason, "replacing the producer");
            let fresh = self.config.create_with_context(Reports::default())?;
            let broken =
                std::mem::replace(&mut *self.producer.write().expect("no panic while locked"), fresh);
            tokio::task::spawn_blocking(|| drop(broken));
        }
        Ok(())
    }
}
