//! Sees to it that a deleted user's earlier values leave the compacted topics and the local store in time.
//!
//! It has a thread of its own, and asks Kafka nothing unless a deletion is waiting. Kafka compacts a deletion only
//! after a write that comes `max.compaction.lag.ms` later. Until then, each round writes to any partition that is idle.

use std::collections::BTreeSet;
use std::error::Error;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use hookfold_kafka::{Probe, Settings, compacted_personal_topics};
use hookfold_schemas::Timestamp;
use hookfold_state::{ErasureProgress, PartitionFiles, Store, scans};

use crate::erasure::nudge::nudge;
use crate::metrics::METRICS;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How soon a change to the topics' settings is noticed, and a failed round is tried again.
const REFRESH_INTERVAL: Duration = Duration::from_secs(30);
/// The longest time between two rounds for one partition, while a deletion is waiting.
const LONGEST_PERIOD: Duration = Duration::from_secs(12 * 3600);
/// A deletion's records get their timestamps a moment after the progress record notes its time.
const TIMESTAMP_MARGIN: Duration = Duration::from_secs(2);

type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub(crate) struct Scrubber {
    active: Arc<Mutex<BTreeSet<i32>>>,
    running: Option<(mpsc::Sender<()>, std::thread::JoinHandle<()>)>,
}

impl Scrubber {
    pub(crate) fn start(kafka: &Settings, instance: &str, store: Store) -> Self {
        let active = Arc::<Mutex<_>>::default();
        let (stop, stopped) = mpsc::channel();
        let kafka = kafka.clone();
        let instance = instance.to_owned();
        let worker = Worker { kafka, instance, store, active: active.clone(), stopped, lags: None };
        let thread = std::thread::Builder::new().name("scrub".into()).spawn(move || worker.run());
        Self { active, running: Some((stop, thread.expect("a thread can be started"))) }
    }

    /// Only these partitions are scrubbed. A store that is being restored may not yet hold the deletion that its
    /// checkpoint names.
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
    lags: Option<CompactionLags>,
}

/// The shortest and the longest `max.compaction.lag.ms` of the topics that hold personal details.
#[derive(Clone, Copy)]
struct CompactionLags {
    shortest: Duration,
    longest: Duration,
    fetched_at: Instant,
}

impl Worker {
    fn run(mut self) {
        let mut pause = CHECK_INTERVAL;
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
            pause = if has_failed { REFRESH_INTERVAL } else { CHECK_INTERVAL };
        }
    }

    fn is_active(&self, partition: i32) -> bool {
        self.active.lock().expect("no panic while locked").contains(&partition)
    }

    fn scrub_if_due(&mut self, partition: i32) -> Result<()> {
        let files = PartitionFiles::of(&self.store, partition)?;
        let Some(deleted_at) = files.deleted_at()? else { return Ok(()) };
        let progress = files.progress()?;
        let is_purged = progress.purged == Some(deleted_at);
        if is_purged && progress.is_compactable {
            return Ok(());
        }
        let lags = self.lags()?;
        let now = Timestamp::now();
        let period = (lags.shortest / 2).clamp(CHECK_INTERVAL, LONGEST_PERIOD);
        if progress.scrubbed_at <= now && now.since(progress.scrubbed_at) < period {
            return Ok(());
        }

        if !is_purged {
            files.purge()?;
        }
        let progress = ErasureProgress { purged: Some(deleted_at), ..progress };
        // The purge is recorded at once, so that a failure below does not cost another.
        files.set_progress(ErasureProgress { is_compactable: false, ..progress })?;
        let recent = Timestamp(now.0 - period.as_millis() as i64 / 2);
        self.ensure_writes_since(recent, partition)?;
        let is_compactable = recent.since(deleted_at) > lags.longest.saturating_add(TIMESTAMP_MARGIN);
        Ok(files.set_progress(ErasureProgress { scrubbed_at: now, is_compactable, ..progress })?)
    }

    fn ensure_writes_since(&self, time: Timestamp, partition: i32) -> Result<()> {
        let mut config = self.kafka.consumer(&[]);
        config.set("isolation.level", "read_uncommitted");
        let scan = scans::idle(&self.kafka, config)?.with_timeout(Duration::from_secs(5));
        for topic in compacted_personal_topics() {
            let end = scan.watermarks().of(topic, partition)?.end;
            if end > 0 && scan.watermarks().offset_at(topic, partition, time)? >= end {
                nudge(&self.kafka, &self.instance, topic, partition)?;
            }
        }
        Ok(())
    }

    fn lags(&mut self) -> Result<CompactionLags> {
        if let Some(lags) = self.lags.filter(|lags| lags.fetched_at.elapsed() < REFRESH_INTERVAL) {
            return Ok(lags);
        }
        let topics: Vec<_> = compacted_personal_topics().collect();
        let timers = Probe::new(&self.kafka)?.timers_of(&topics)?;
        let lags = || timers.iter().map(|timers| timers.compaction_lag.unwrap_or(Duration::MAX));
        Ok(*self.lags.insert(CompactionLags {
            shortest: lags().min().unwrap_or_default(),
            longest: lags().max().unwrap_or_default(),
            fetched_at: Instant::now(),
        }))
    }
}
