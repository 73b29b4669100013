//! Brings a partition's local store up to the end of the changelog, on a thread of its own, so that the
//! group is still polled and other partitions still flow.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use hookfold_kafka::{ClientError, Scan, ScanError, Settings, Topic, serve_errors};
use hookfold_schemas::Timestamp;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{Message, Offset, TopicPartitionList};

use super::progress::{OFFSET_MARK, PROGRESS_KEY, Progress};
use crate::fold::records;
use crate::input::lag;
use crate::input::lag::REQUEST_TIMEOUT;
use crate::metrics::METRICS;
use crate::state::store::{Checkpoint, PartitionStore, Store, StoreError};
use crate::{Error, crash_points};

/// With no record for this long, the changelog's end is looked up afresh.
const STALL: Duration = Duration::from_secs(30);

pub(crate) struct Restored {
    pub store: PartitionStore,
    pub progress: Progress,
}

/// A restore under way. Dropping it cancels the restore.
pub(crate) struct Ticket {
    cancelled: Arc<AtomicBool>,
    result: mpsc::Receiver<Result<Restored, Error>>,
}

impl Ticket {
    pub(crate) fn finished(&self) -> Option<Result<Restored, Error>> {
        match self.result.try_recv() {
            Ok(result) => Some(result),
            Err(mpsc::TryRecvError::Empty) => None,
            Err(mpsc::TryRecvError::Disconnected) => {
                Some(Err(StoreError::Damaged("a restore panicked".into()).into()))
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
    result: mpsc::Sender<Result<Restored, Error>>,
}

/// Runs restores one after another, so two never touch the same partition's store.
pub(crate) struct Restorer {
    jobs: Option<mpsc::Sender<Job>>,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Restorer {
    pub(crate) fn start(kafka: &Settings, store: Store) -> Result<Self, ClientError> {
        let reader = Reader {
            // The next partition's first fetch waits behind this one's last, which finds nothing.
            committed: kafka
                .consumer(&[("fetch.wait.max.ms", "10"), ("fetch.queue.backoff.ms", "1")])
                .create()?,
            uncommitted: lag::watermark_client(kafka)?,
            kafka: kafka.clone(),
            store,
        };
        let (jobs, queue) = mpsc::channel::<Job>();
        let work = move || reader.serve(&queue);
        let thread =
            std::thread::Builder::new().name("restore".into()).spawn(work).expect("a thread can be started");
        Ok(Self { jobs: Some(jobs), thread: Some(thread) })
    }

    pub(crate) fn restore(&self, partition: i32) -> Ticket {
        let cancelled = Arc::new(AtomicBool::new(false));
        let (result, receiver) = mpsc::channel();
        if let Some(jobs) = &self.jobs {
            _ = jobs.send(Job { partition, cancelled: cancelled.clone(), result });
        }
        Ticket { cancelled, result: receiver }
    }
}

impl Drop for Restorer {
    /// Waits, so that the store is closed when this returns. Every ticket must have been dropped.
    fn drop(&mut self) {
        self.jobs = None;
        _ = self.thread.take().map(std::thread::JoinHandle::join);
    }
}

struct Reader {
    kafka: Settings,
    store: Store,
    committed: BaseConsumer,
    uncommitted: BaseConsumer,
}

enum Interruption {
    Cancelled,
    /// Worth trying again.
    Kafka(KafkaError),
    /// The local store does not belong to this changelog.
    Foreign,
    Fatal(Error),
}

impl From<KafkaError> for Interruption {
    fn from(error: KafkaError) -> Self {
        Self::Kafka(error)
    }
}

impl From<StoreError> for Interruption {
    fn from(error: StoreError) -> Self {
        Self::Fatal(error.into())
    }
}

impl Reader {
    /// A job that waits for Kafka goes to the back, so that one partition without a leader holds up no other.
    fn serve(&self, queue: &mpsc::Receiver<Job>) {
        let mut waiting = VecDeque::new();
        while let Some(job) =
            queue.try_recv().ok().or_else(|| waiting.pop_front()).or_else(|| queue.recv().ok())
        {
            if self.run(&job).is_continue() {
                waiting.push_back(job);
            }
        }
    }

    fn run(&self, job: &Job) -> ControlFlow<()> {
        let (partition, started) = (job.partition, Instant::now());
        while !job.cancelled.load(Ordering::Relaxed) {
            let attempt = self.attempt(job);
            _ = self.committed.unassign();
            METRICS.restore_remaining.set(0);
            let result = match attempt {
                Ok(restored) => {
                    let (offset, seconds) = (restored.progress.next_offset, started.elapsed().as_secs_f32());
                    tracing::info!(partition, offset, seconds, "restored a partition");
                    Ok(restored)
                }
                Err(Interruption::Fatal(error)) => Err(error),
                Err(Interruption::Cancelled) => break,
                Err(Interruption::Kafka(error)) => {
                    tracing::warn!(partition, %error, "a restore is waiting for Kafka");
                    serve_errors(&self.uncommitted);
                    std::thread::sleep(Duration::from_millis(250));
                    return ControlFlow::Continue(());
                }
                Err(Interruption::Foreign) => {
                    tracing::warn!(
                        partition,
                        "the local store does not match the changelog; restoring it afresh"
                    );
                    METRICS.store_wipes.inc();
                    match self.store.partition(partition).and_then(|store| self.store.delete(store)) {
                        Ok(()) => continue,
                        Err(error) => Err(error.into()),
                    }
                }
            };
            _ = job.result.send(result);
            break;
        }
        ControlFlow::Break(())
    }

    fn attempt(&self, job: &Job) -> Result<Restored, Interruption> {
        let partition = job.partition;
        let (raw, changelog) = (self.kafka.topic(Topic::Raw), self.kafka.topic(Topic::Changelog));
        if partition >= self.kafka.partitions {
            return Err(refuse(format!("partitions were added to {raw}, which would break deduplication")));
        }
        // The order matters. This call waits out a transaction of the last owner that can still commit.
        let group_offset = self.group_offset(&raw, partition)?;
        [&raw, &changelog].into_iter().try_for_each(|topic| lag::find_leaders(&self.uncommitted, topic))?;
        // A read_committed client would be told the last stable offset, and miss what commits beyond it.
        let (_, end) = self.uncommitted.fetch_watermarks(&changelog, partition, REQUEST_TIMEOUT)?;
        let (raw_start, raw_end) = self.uncommitted.fetch_watermarks(&raw, partition, REQUEST_TIMEOUT)?;

        let mut store = self.store.partition(partition)?;
        let fresh = Progress {
            lineage: fastrand::u64(..),
            partitions: self.kafka.partitions,
            next_offset: raw_start,
            clock: Timestamp(0),
            swept_at: Timestamp(0),
        };
        if crash_points::is_set("no-restore") {
            let lineage = store.checkpoint().map_or(0, |checkpoint| checkpoint.progress.lineage);
            return Ok(Restored {
                store,
                progress: Progress { lineage, next_offset: group_offset.unwrap_or(0), ..fresh },
            });
        }
        self.replay(job, &changelog, end, &mut store)?;

        let recorded = store.checkpoint().map(|checkpoint| checkpoint.progress);
        let mut progress = recorded.unwrap_or(fresh);
        if progress.partitions != self.kafka.partitions {
            let was = progress.partitions;
            return Err(refuse(format!(
                "the topics had {was} partitions, and another count would break deduplication"
            )));
        }
        if group_offset > recorded.map(|progress| progress.next_offset)
            || recorded.is_none() && self.has_order_states(partition)?
        {
            return Err(refuse(format!("partition {partition} of {changelog} has lost committed records")));
        }
        if progress.next_offset > raw_end {
            // A new leader can report an old end for a moment, but the group's offset has outlived no topic.
            if group_offset.is_some() {
                return Err(KafkaError::MetadataFetch(RDKafkaErrorCode::OffsetOutOfRange).into());
            }
            return Err(refuse(format!(
                "partition {partition} of {raw} ends before records that were processed"
            )));
        }
        if progress.next_offset < raw_start {
            let lost = raw_start - progress.next_offset;
            tracing::error!(
                partition,
                lost,
                "raw records were deleted before they were processed; check the topic's retention"
            );
            METRICS.raw_lost.inc_by(lost as u64);
            progress.next_offset = raw_start;
        }
        Ok(Restored { store, progress })
    }

    /// Evidence of earlier work that, unlike the group's offset, never expires.
    fn has_order_states(&self, partition: i32) -> Result<bool, KafkaError> {
        let topic = self.kafka.topic(Topic::OrderState);
        lag::find_leaders(&self.uncommitted, &topic)?;
        if self.uncommitted.fetch_watermarks(&topic, partition, REQUEST_TIMEOUT)?.1 == 0 {
            return Ok(false);
        }
        let scan = Scan::new(&self.kafka, Topic::OrderState, [(partition, Offset::Beginning)]);
        scan.and_then(|mut scan| Ok(scan.next_record()?.is_some())).map_err(|error| match error {
            ScanError::Kafka(_, error) => error,
            _ => KafkaError::MessageConsumption(RDKafkaErrorCode::OperationTimedOut),
        })
    }

    /// The group's offset, if a transaction wrote it.
    fn group_offset(&self, raw: &str, partition: i32) -> Result<Option<i64>, KafkaError> {
        let mut request = TopicPartitionList::new();
        request.add_partition(raw, partition);
        let answer = self.committed.committed_offsets(request, REQUEST_TIMEOUT)?;
        let element = &answer.elements()[0];
        element.error()?;
        Ok(match element.offset() {
            Offset::Offset(offset) if element.metadata() == OFFSET_MARK => Some(offset),
            _ => None,
        })
    }

    /// Reads from the store's checkpoint to `end`.
    ///
    /// Compaction always keeps the latest progress record, so a store that belongs here meets one of its own
    /// lineage. A tombstone that a stale store has missed is harmless: it removed an expired identity.
    fn replay(
        &self,
        job: &Job,
        changelog: &str,
        end: i64,
        store: &mut PartitionStore,
    ) -> Result<(), Interruption> {
        let own = store.checkpoint();
        if own.map_or(!store.is_empty()?, |own| own.offset >= end) {
            return Err(Interruption::Foreign);
        }
        let mut position = own.map_or(0, |own| own.offset);
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition_offset(
            changelog,
            job.partition,
            own.map_or(Offset::Beginning, |own| Offset::Offset(own.offset)),
        )?;
        self.committed.assign(&assignment)?;

        let (mut is_confirmed, mut advanced_at) = (own.is_none(), Instant::now());
        while position < end {
            if job.cancelled.load(Ordering::Relaxed) {
                return Err(Interruption::Cancelled);
            }
            METRICS.restore_remaining.set(end - position);
            let Some(record) = self.committed.poll(Duration::ZERO) else {
                // Transaction markers take offsets but are never delivered; only the position shows them.
                let reached =
                    self.committed.position()?.elements().first().and_then(|at| at.offset().to_raw());
                if let Some(reached) = reached.filter(|reached| *reached > position) {
                    (position, advanced_at) = (reached, Instant::now());
                } else if advanced_at.elapsed() > STALL {
                    store.flush()?;
                    return Err(KafkaError::MessageConsumption(RDKafkaErrorCode::OperationTimedOut).into());
                } else {
                    std::thread::sleep(Duration::from_millis(1));
                }
                continue;
            };
            let record = match record {
                Ok(record) => record,
                Err(KafkaError::MessageConsumption(RDKafkaErrorCode::AutoOffsetReset)) => {
                    return Err(Interruption::Foreign);
                }
                // librdkafka reconnects by itself.
                Err(_) => continue,
            };
            (position, advanced_at) = (record.offset() + 1, Instant::now());
            let (key, value) = (record.key().unwrap_or_default(), record.payload());
            if value.is_some_and(|value| !matches!(value.first(), Some(1..=records::VERSION))) {
                return Err(Interruption::Fatal(Error::Unsafe(format!(
                    "{changelog} holds a record of a later format than this release reads; upgrade hookfold"
                ))));
            }
            if key == PROGRESS_KEY {
                let found = Checkpoint {
                    progress: records::decode(value.unwrap_or_default()).map_err(StoreError::from)?,
                    offset: record.offset(),
                };
                if !is_confirmed && own.is_some_and(|own| !own.leads_to(&found)) {
                    return Err(Interruption::Foreign);
                }
                is_confirmed = true;
                store.advance(found);
            } else if key.first() > Some(&0) {
                store.put((key.into(), value.map(Box::from)));
                if store.buffered_bytes() > self.store.buffer_limit / 2 {
                    store.flush()?;
                }
            }
            METRICS.restored_records.inc();
            crash_points::point("restore", || {});
        }
        if !is_confirmed {
            return Err(Interruption::Foreign);
        }
        Ok(store.flush()?)
    }
}

impl Checkpoint {
    /// Whether `later`, the first progress record at or after this one's offset, is of the same history.
    fn leads_to(&self, later: &Self) -> bool {
        if later.offset == self.offset {
            later == self
        } else {
            later.progress.lineage == self.progress.lineage
        }
    }
}

fn refuse(problem: String) -> Interruption {
    Interruption::Fatal(Error::Unsafe(format!(
        "{problem}; run `hookfold rebuild` to refold raw into a new prefix"
    )))
}
