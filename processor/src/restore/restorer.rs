//! Runs restores on a thread of their own, so that the group is still polled and other partitions flow.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hookfold_kafka::{Settings, Topic};
use hookfold_state::{
    ChangelogStatus, PartitionReader, PartitionStore, Progress, RestoreError, Store, StoreError,
};

use crate::error::Error;
use crate::fold_context::FoldContext;
use crate::keying::notes::KeyingError;
use crate::repair::rewrite::Rewrite;
use crate::restore::attempt::Restore;
use crate::restore::outputs::OutputDecoder;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A stopped partition is looked at again, in case a good replica has taken over or an operator has acted.
const STOPPED_PAUSE: Duration = Duration::from_secs(3);

pub(crate) struct Restored {
    pub store: PartitionStore,
    pub progress: Progress,
    /// Whether `progress` says more than the changelog does, and so should be committed without delay.
    pub is_unrecorded: bool,
    /// What a repair has left to write, before anything is folded.
    pub rewrite: Option<Rewrite>,
}

/// How a restore stands.
pub(crate) enum News {
    Waiting(String),
    /// With the cause and the remedy.
    Stopped(String),
    Restored(Box<Restored>),
    Fatal(Error),
}

/// A restore under way. Dropping it cancels the restore.
pub(crate) struct Ticket {
    cancelled: Arc<AtomicBool>,
    news: mpsc::Receiver<News>,
}

impl Ticket {
    pub(crate) fn news(&self) -> Option<News> {
        match self.news.try_recv() {
            Ok(news) => Some(news),
            Err(mpsc::TryRecvError::Empty) => None,
            Err(mpsc::TryRecvError::Disconnected) => {
                Some(News::Fatal(StoreError::damaged("a restore panicked").into()))
            }
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }
}

struct Job {
    partition: i32,
    cancelled: Arc<AtomicBool>,
    news: mpsc::Sender<News>,
    begun_at: Instant,
    due_at: Instant,
}

/// Runs restores one after another, so two never touch the same partition's store.
pub(crate) struct Restorer {
    jobs: Option<mpsc::Sender<Job>>,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Restorer {
    pub(crate) fn start(kafka: &Settings, rules: FoldContext, store: Store) -> Self {
        let (kafka, (jobs, queue)) = (kafka.clone(), mpsc::channel());
        let work = move || {
            let values = OutputDecoder::new();
            Worker { kafka, rules, store, values, log: None, proved: HashMap::default() }.serve(&queue);
        };
        let thread = std::thread::Builder::new().name("restore".into()).spawn(work);
        Self { jobs: Some(jobs), thread: Some(thread.expect("a thread can be started")) }
    }

    pub(crate) fn restore(&self, partition: i32) -> Ticket {
        let (cancelled, (news, receiver)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let now = Instant::now();
        if let Some(jobs) = &self.jobs {
            _ = jobs.send(Job { partition, cancelled: cancelled.clone(), news, begun_at: now, due_at: now });
        }
        Ticket { cancelled, news: receiver }
    }
}

impl Drop for Restorer {
    /// Waits, so that the store is closed when this returns. Every ticket must have been dropped.
    fn drop(&mut self) {
        self.jobs = None;
        _ = self.thread.take().map(std::thread::JoinHandle::join);
    }
}

struct Worker {
    kafka: Settings,
    rules: FoldContext,
    store: Store,
    values: OutputDecoder,
    log: Option<hookfold_kafka::LogReader>,
    proved: HashMap<i32, bool>,
}

impl Worker {
    /// A job that cannot finish goes to the back, so that one partition holds up no other.
    fn serve(&mut self, queue: &mpsc::Receiver<Job>) {
        let mut jobs: Vec<Job> = Vec::new();
        loop {
            jobs.retain(|job| !job.cancelled.load(Ordering::Relaxed));
            jobs.sort_by_key(|job| job.due_at);
            let wait = jobs
                .first()
                .map_or(STOPPED_PAUSE, |job| job.due_at.saturating_duration_since(Instant::now()));
            match queue.recv_timeout(wait) {
                Ok(job) => jobs.push(job),
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
                // Idle connections would only go stale.
                Err(mpsc::RecvTimeoutError::Timeout) if jobs.is_empty() => self.disconnect(),
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    let job = jobs.remove(0);
                    jobs.extend(self.run(&job).map(|pause| Job { due_at: Instant::now() + pause, ..job }));
                }
            }
        }
    }

    /// Says how soon to try again, if at all.
    fn run(&mut self, job: &Job) -> Option<Duration> {
        let (partition, started) = (job.partition, Instant::now());
        let attempt = self.attempt(job);
        // Looking again can mean reading the whole changelog, which should take a small share of the time.
        let stopped_pause = Some(STOPPED_PAUSE.max(4 * started.elapsed()).min(100 * STOPPED_PAUSE));
        let (news, pause) = match attempt {
            Ok(restored) => {
                let (offset, seconds) = (restored.progress.next_offset, job.begun_at.elapsed().as_secs_f32());
                tracing::info!(partition, offset, seconds, "restored a partition");
                (News::Restored(restored.into()), None)
            }
            Err(RestoreError::Cancelled) => return None,
            Err(RestoreError::Unavailable(why)) => {
                // A new client has no silent connection, stale leader or expired certificate.
                self.disconnect();
                (News::Waiting(why), Some(RETRY_PAUSE))
            }
            Err(RestoreError::Inconsistent(problem)) => {
                (News::Stopped(format!("{problem}; `hookfold repair` mends the partition")), stopped_pause)
            }
            Err(RestoreError::Stopped(why)) => (News::Stopped(why), stopped_pause),
            Err(RestoreError::Store(error)) => (News::Fatal(error.into()), None),
            Err(error @ RestoreError::Repartitioned(_)) => {
                (News::Fatal(Error::Unsafe(error.to_string())), None)
            }
        };
        _ = job.news.send(news);
        pause
    }

    fn attempt(&mut self, job: &Job) -> Result<Restored, RestoreError> {
        let (partition, kafka) = (job.partition, &self.kafka);
        if partition >= kafka.partitions {
            return Err(RestoreError::Repartitioned(format!(
                "the partitions that were added to {}",
                kafka.topic(Topic::Raw)
            )));
        }
        self.rules.definitions.settle(kafka, partition).map_err(|error| match error {
            KeyingError::Read(error) => error.into(),
            other => RestoreError::Unavailable(other.to_string()),
        })?;
        let log = match &mut self.log {
            Some(log) => log,
            none => none.insert(PartitionReader::connect(kafka)?),
        };
        let mut reader = PartitionReader { kafka, partition, log, cancelled: &job.cancelled };
        let mut restore = Restore {
            status: ChangelogStatus::gather(&mut reader)?,
            reader,
            store: self.store.partition(partition)?,
            values: &self.values,
            is_store_proved: self.proved.entry(partition).or_default(),
        };
        self.rules.refresh();
        let (progress, rewrite) = restore.run_or_repair(&self.rules)?;
        let is_unrecorded = restore.status.latest.is_some_and(|latest| latest.progress != progress);
        Ok(Restored { store: restore.store, progress, is_unrecorded, rewrite })
    }

    /// Closing a client can wait for Kafka, so it is left to another thread.
    fn disconnect(&mut self) {
        if let Some(log) = self.log.take() {
            std::thread::spawn(|| drop(log));
        }
    }
}
