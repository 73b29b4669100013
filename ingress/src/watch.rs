//! Keeps watch on whether the raw topic can be written to, and replaces Kafka clients that keep failing.
//!
//! No error is told apart from another. A new client has new connections, a new producer id and freshly read
//! certificate files, which is the remedy for everything that a client can mend.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookfold_kafka::{ClientError, LayoutError, Probe, Topic};
use rdkafka::producer::Producer;
use tokio::task::spawn_blocking;

use crate::metrics::METRICS;
use crate::publisher::{Condition, Publisher};
use crate::writes::PATIENCE;

const INTERVAL: Duration = Duration::from_secs(1);
const METADATA_TIMEOUT: Duration = Duration::from_secs(3);
/// Whoever deleted the topic has this long to make it again in their own way.
const GRACE: Duration = Duration::from_secs(5);

/// Its calls block.
pub(crate) struct Watch {
    publisher: Arc<Publisher>,
    probe: Probe,
    is_checked: bool,
    has_ever_passed: bool,
    missing_since: Option<Instant>,
    probe_failing_since: Option<Instant>,
    has_warned: bool,
}

impl Watch {
    pub(crate) fn new(publisher: Arc<Publisher>) -> Result<Self, ClientError> {
        Ok(Self {
            probe: Probe::new(&publisher.kafka)?,
            publisher,
            is_checked: false,
            has_ever_passed: false,
            missing_since: None,
            probe_failing_since: None,
            has_warned: false,
        })
    }

    /// Returns only if the layout is refused at start-up. Later, the spool is worth staying up for.
    pub(crate) async fn run(mut self) -> LayoutError {
        loop {
            let round = spawn_blocking(move || self.round().map(|()| self));
            match round.await.expect("the watch does not panic") {
                Ok(watch) => self = watch,
                Err(error) => return error,
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    fn round(&mut self) -> Result<(), LayoutError> {
        let began = Instant::now();
        let condition = match self.ask_kafka() {
            Ok(condition) => {
                self.probe_failing_since = None;
                condition
            }
            Err(error @ LayoutError::Refused(_)) if !self.has_ever_passed => return Err(error),
            Err(error) => {
                self.probe_failing_since.get_or_insert(began);
                let why = error.to_string();
                if self.is_checked { Condition::Unreachable(why) } else { Condition::Unchecked(why) }
            }
        };
        self.announce(condition);
        if let Some(reason) = self.producer_trouble() {
            tracing::warn!(reason, "replacing the Kafka clients");
            self.replace_clients();
        } else if self.probe_failing_since.is_some_and(|since| since.elapsed() >= PATIENCE) {
            tracing::debug!("replacing the Kafka clients, since the topic stays out of reach");
            self.replace_clients();
        }
        Ok(())
    }

    fn ask_kafka(&mut self) -> Result<Condition, LayoutError> {
        if self.probe.partitions(Topic::Raw)?.is_none() {
            self.is_checked = false;
            if self.has_ever_passed && self.missing_since.get_or_insert_with(Instant::now).elapsed() < GRACE {
                return Ok(Condition::Unchecked(format!("Kafka has no topic {}", self.publisher.topic)));
            }
        }
        if !self.is_checked {
            self.probe.ensure(&[Topic::Raw])?;
            (self.is_checked, self.missing_since) = (true, None);
            if std::mem::replace(&mut self.has_ever_passed, true) {
                tracing::info!("{} is back, and its layout has passed", self.publisher.topic);
                self.replace_clients();
            }
        }
        self.probe.reach(Topic::Raw)?;
        Ok(self.judge_writes())
    }

    fn judge_writes(&self) -> Condition {
        let failure = self.publisher.writes().failure(Instant::now());
        match failure {
            Some(failure) if !self.is_weaker_than_others(failure.partition) => Condition::Failing(format!(
                "Kafka answers, but takes no webhook: {}; check the topic's replicas, settings and ACLs",
                failure.cause
            )),
            _ => Condition::Writable,
        }
    }

    /// A partition that has lost its leader or replicas says nothing of the others. If it made every ingress
    /// unready, their webhooks would be turned away too.
    fn is_weaker_than_others(&self, partition: i32) -> bool {
        let producer = self.publisher.producer();
        let Ok(metadata) = producer.client().fetch_metadata(Some(&self.publisher.topic), METADATA_TIMEOUT)
        else {
            return false;
        };
        let partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        let in_sync: Vec<_> = partitions
            .map(|found| (found.id(), if found.leader() < 0 { 0 } else { found.isr().len() }))
            .collect();
        let most = in_sync.iter().map(|(_, replicas)| *replicas).max().unwrap_or(0);
        in_sync.iter().any(|(id, replicas)| *id == partition && *replicas < most)
    }

    fn announce(&mut self, condition: Condition) {
        let topic = &self.publisher.topic;
        match condition.trouble() {
            Some(why) => tracing::warn!("cannot write to {topic}: {why}"),
            None if self.has_warned => tracing::info!("Kafka answers, and {topic} can be written to again"),
            None => {}
        }
        self.has_warned = condition != Condition::Writable;
        METRICS.kafka_up.set((condition == Condition::Writable).into());
        self.publisher.condition.send_replace(condition);
    }

    fn producer_trouble(&self) -> Option<String> {
        let fatal = self.publisher.producer().client().fatal_error().map(|(_, reason)| reason);
        fatal.or_else(|| self.publisher.writes().keeps_failing().then(|| "writes keep failing".to_owned()))
    }

    /// Both go together. An idle producer shows no sign of the expired certificate that stops the probe.
    fn replace_clients(&mut self) {
        let probe = Probe::new(&self.publisher.kafka);
        match probe.and_then(|probe| self.publisher.replace_producer().map(|()| probe)) {
            Ok(probe) => {
                let old = std::mem::replace(&mut self.probe, probe);
                // Closing a client can wait on the network.
                spawn_blocking(|| drop(old));
                self.probe_failing_since = None;
            }
            Err(error) => tracing::warn!("{error}; keeping the old one, and trying again"),
        }
    }
}
