//! Keeps watch on whether the raw topic can be written to, and replaces Kafka clients that keep failing.
//!
//! No error is told apart from another. A new client has new connections, a new producer id and freshly read
//! certificate files, which is the remedy for everything that a client can mend.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookfold_kafka::{
    Client, ClientError, LayoutError, Probe, REQUEST_TIMEOUT, Settings, Topic, TopicIds, serve_errors,
};
use rdkafka::consumer::{BaseConsumer, Consumer};
use tokio::task::spawn_blocking;

use crate::metrics::METRICS;
use crate::publisher::{Condition, Publisher};
use crate::writes::PATIENCE;

const INTERVAL: Duration = Duration::from_secs(1);
/// Whoever deleted the topic has this long to make it again in their own way.
const GRACE: Duration = Duration::from_secs(5);

/// Its calls block.
pub(crate) struct Watch {
    publisher: Arc<Publisher>,
    clients: Clients,
    /// Whether the layout of the topic with the id in `ids` has passed.
    is_checked: bool,
    ids: TopicIds,
    has_ever_passed: bool,
    missing_since: Option<Instant>,
    probe_failing_since: Option<Instant>,
    /// Set when a probe fails, and cleared when the producer is replaced after the outage. A producer that existed
    /// during an outage may have connections that stay open and never answer.
    is_producer_stale: bool,
    has_warned: bool,
}

/// For asking questions, which must not queue behind the producer's writes.
struct Clients {
    probe: Probe,
    metadata: Client<BaseConsumer>,
}

impl Clients {
    fn new(kafka: &Settings) -> Result<Self, ClientError> {
        Ok(Self { probe: Probe::new(kafka)?, metadata: kafka.open(kafka.consumer(&[]).remove("group.id"))? })
    }
}

impl Watch {
    pub(crate) fn new(publisher: Arc<Publisher>) -> Result<Self, ClientError> {
        Ok(Self {
            clients: Clients::new(&publisher.kafka)?,
            publisher,
            is_checked: false,
            ids: TopicIds::default(),
            has_ever_passed: false,
            missing_since: None,
            probe_failing_since: None,
            is_producer_stale: false,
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
        let probed = self.ask_kafka();
        self.is_producer_stale |= probed.is_err();
        let condition = match probed.and_then(|condition| self.check_producer(condition)) {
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
        serve_errors(&self.clients.metadata);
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
        if self.clients.probe.partitions(Topic::Raw)?.is_none() {
            (self.is_checked, self.ids) = (false, TopicIds::default());
            if self.has_ever_passed && self.missing_since.get_or_insert_with(Instant::now).elapsed() < GRACE {
                return Ok(Condition::Unchecked(format!("Kafka has no topic {}", self.publisher.topic)));
            }
        } else if self.is_another_topic() {
            self.is_checked = false;
            self.announce(Condition::Unchecked(
                "it was deleted and made again, and is being checked".to_owned(),
            ));
        }
        if !self.is_checked {
            self.clients.probe.ensure(&[Topic::Raw])?;
            (self.is_checked, self.missing_since) = (true, None);
            self.ids = self.fetch_ids().or(&self.ids);
            if std::mem::replace(&mut self.has_ever_passed, true) {
                tracing::info!("{} is back, and its layout has passed", self.publisher.topic);
                self.replace_clients();
            }
        }
        self.clients.probe.reach(Topic::Raw)?;
        Ok(self.judge_writes())
    }

    /// A topic can be deleted and made again between two rounds. Only its id shows that.
    fn is_another_topic(&mut self) -> bool {
        let ids = self.fetch_ids();
        let is_another = ids.replaced_since(&self.ids).any(|topic| topic == Topic::Raw);
        self.ids = ids.or(&self.ids);
        is_another
    }

    /// Ids that Kafka does not give are unknown, which is no reason to stop storing.
    fn fetch_ids(&self) -> TopicIds {
        TopicIds::fetch_of(&self.clients.metadata, &self.publisher.kafka, &[Topic::Raw]).unwrap_or_default()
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
        let Ok(metadata) = self.clients.metadata.fetch_metadata(Some(&self.publisher.topic), REQUEST_TIMEOUT)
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
        let fatal = self.publisher.fatal_error();
        fatal.or_else(|| self.publisher.writes().keeps_failing().then(|| "writes keep failing".to_owned()))
    }

    /// The probe has connections of its own, so its success says nothing about the producer. Before an outage is
    /// declared over, the producer is replaced and must itself get an answer from Kafka.
    ///
    /// A write that succeeded during the outage is no substitute, because its connection may have gone silent later.
    fn check_producer(&mut self, probed: Condition) -> Result<Condition, LayoutError> {
        let is_recovering = probed.is_reachable() && !self.publisher.condition.borrow().is_reachable();
        if is_recovering {
            if std::mem::take(&mut self.is_producer_stale)
                && let Err(error) = self.publisher.replace_producer()
            {
                tracing::warn!("{error}; keeping the old one");
            }
            self.publisher.ping_leader().map_err(LayoutError::Unreachable)?;
        }
        Ok(probed)
    }

    /// All go together. An idle producer shows no sign of the expired certificate that stops the probe.
    fn replace_clients(&mut self) {
        let clients = Clients::new(&self.publisher.kafka);
        match clients.and_then(|clients| self.publisher.replace_producer().map(|()| clients)) {
            Ok(clients) => {
                let old = std::mem::replace(&mut self.clients, clients);
                // Closing a client can wait on the network.
                spawn_blocking(|| drop(old));
                self.probe_failing_since = None;
            }
            Err(error) => tracing::warn!("{error}; keeping the old one, and trying again"),
        }
    }
}
