//! Sees to it that a deleted user's earlier values leave the compacted topics and the local store in time.
//!
//! It has a thread of its own, and asks Kafka nothing unless a deletion is waiting. A deletion is compacted once a
//! write has followed it by the topic's `max.compaction.lag.ms`. So until then each round makes sure of a recent write.

use std::collections::BTreeSet;
use std::error::Error;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use hookfold_kafka::{Probe, Settings, Topic};
use hookfold_schemas::Timestamp;
use hookfold_state::{ErasureProgress, PartitionFiles, Store, scans};

use crate::erasure::nudge::nudge;
use crate::metrics::METRICS;

const TOPICS: [Topic; 2] = [Topic::UserState, Topic::Changelog];
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// How soon a change to the topics' settings is noticed, and a failed round is tried again.
const ASK_INTERVAL: Duration = Duration::from_secs(30);
const LONGEST_PERIOD: Duration = Duration::from_secs(12 * 3600);
/// A deletion's records are stamped a moment after its progress is.
const STAMP_MARGIN: Duration = Duration::from_secs(2);

type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub(crate) struct Scrubber {
    active: Arc<Mutex<BTreeSet<i32>>>,
    running: Option<(mpsc::Sender<()>, std::thread::JoinHandle<()>)>,
}

impl Scrubber {
    pub(crate) fn start(kafka: &Settings, instance: &str, store: Store) -> Self {
        let (active, (stop, stopped)) = (Arc::<Mutex<_>>::default(), mpsc::channel());
        let (kafka, instance) = (kafka.clone(), instance.to_owned());
        let worker = Worker { kafka, instance, store, active: active.clone(), stopped, lags: None };
        let thread = std::thread::Builder::new().name("scrub".into()).spawn(move || worker.run());
        Self { active, running: Some((stop, thread.expect("a thread can be started"))) }
    }

    /// A store that is being restored does not yet hold the deletions that its checkpoint speaks of.
    pub(crate) fn set_active(&self, partitions: impl Iterator<Item = i32>) {
        *self.active.lock().expect("no panic while locked") = partitions.collect();
    }
}

impl Drop for Scrubber {
    /// Waits, so that the store is closed when this returns.
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            self.set_active(std::iter::empty());
            drop(stop);
            _ = thread.join();
        }
    }
}

struct Worker {
    kafka: Settings,
    instance: String,
    store: Store,
    active: Arc<Mutex<BTreeSet<i32>>>,
    stopped: mpsc::Receiver<()>,
    /// Of each of `TOPICS`, and when Kafka was asked.
    lags: Option<([Duration; 2], Instant)>,
}

impl Worker {
    fn run(mut self) {
        let mut pause = LOOK_INTERVAL;
        while self.stopped.recv_timeout(pause) == Err(mpsc::RecvTimeoutError::Timeout) {
            let mut has_failed = false;
            for partition in 0..self.kafka.partitions {
                if self.is_active(partition)
                    && let Err(error) = self.scrub_if_due(partition)
                {
                    tracing::warn!(partition, %error, "cannot scrub deleted users' details; trying again");
                    has_failed = true;
                }
            }
            METRICS.scrub_failing.set(has_failed.into());
            pause = if has_failed { ASK_INTERVAL } else { LOOK_INTERVAL };
        }
    }

    fn is_active(&self, partition: i32) -> bool {
        self.active.lock().expect("no panic while locked").contains(&partition)
    }

    fn scrub_if_due(&mut self, partition: i32) -> Result<()> {
        let files = PartitionFiles::of(&self.store, partition)?;
        let (Some(deleted_at), mark) = (files.deleted_at()?, files.mark()?) else { return Ok(()) };
        let is_purged = mark.purged == Some(deleted_at);
        if is_purged && mark.is_compactable {
            return Ok(());
        }
        let (lags, now) = (self.lags()?, Timestamp::now());
        let period = (lags[0].min(lags[1]) / 2).clamp(LOOK_INTERVAL, LONGEST_PERIOD);
        if mark.scrubbed_at <= now && now.since(mark.scrubbed_at) < period {
            return Ok(());
        }

        if !is_purged {
            files.purge()?;
        }
        let mark = ErasureProgress { purged: Some(deleted_at), ..mark };
        // So that a failure below does not cost another purge.
        files.set_mark(ErasureProgress { is_compactable: false, ..mark })?;
        let lately = Timestamp(now.0 - period.as_millis() as i64 / 2);
        self.ensure_writes_since(lately, partition)?;
        let is_compactable = lately.since(deleted_at) > lags[0].max(lags[1]).saturating_add(STAMP_MARGIN);
        Ok(files.set_mark(ErasureProgress { scrubbed_at: now, is_compactable, ..mark })?)
    }

    fn ensure_writes_since(&self, time: Timestamp, partition: i32) -> Result<()> {
        let mut config = self.kafka.consumer(&[]);
        config.set("isolation.level", "read_uncommitted");
        let scan = scans::idle(&self.kafka, config)?.with_timeout(Duration::from_secs(5));
        for topic in TOPICS {
            let end = scan.watermarks().of(topic, partition)?.end;
            if end > 0 && scan.watermarks().offset_at(topic, partition, time)? >= end {
                nudge(&self.kafka, &self.instance, topic, partition)?;
            }
        }
        Ok(())
    }

    fn lags(&mut self) -> Result<[Duration; 2]> {
        if let Some((lags, _)) = self.lags.filter(|(_, asked_at)| asked_at.elapsed() < ASK_INTERVAL) {
            return Ok(lags);
        }
        let timers = Probe::new(&self.kafka)?.timers(TOPICS)?;
        let lags = timers.map(|timers| timers.compaction_lag.unwrap_or(Duration::MAX));
        self.lags = Some((lags, Instant::now()));
        Ok(lags)
    }
}
