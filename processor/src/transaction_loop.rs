//! Gather a batch, fold it, commit it, and only then change the local store.
//!
//! The group is never polled between folding and committing, so no batch is carried across a revoke.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hookfold_kafka::{Frames, MAX_VALUE_BYTES};
use rayon::prelude::*;
use rdkafka::Message;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};

use crate::commit::lanes::{Lanes, lane_of};
use crate::commit::transaction::Ending;
use crate::fold::batch::Rules;
use crate::input::group::{Group, Rebalance};
use crate::input::lag::Lag;
use crate::input::raw_record::RawRecord;
use crate::metrics::METRICS;
use crate::partition::{Partition, Prepared};
use crate::state::directory::StateDir;
use crate::state::restore::{Restorer, Ticket};
use crate::state::store::{Store, StoreError};
use crate::{Control, Error, Settings, crash_points};

const MAX_BATCH_RECORDS: usize = 5000;
const MAX_BATCH_BYTES: usize = 8 << 20;
/// About the most that one batch writes to the public topics.
const MAX_OUTPUT_BYTES: usize = 16 << 20;
const MIN_OUTPUT_BYTES: usize = 64 << 10;
/// A smaller batch is folded on this thread, since waking others would cost more than it saves.
const PARALLEL_RECORDS: usize = 500;
const IDLE_POLL: Duration = Duration::from_millis(50);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Bounds how much of the changelog a restart after a crash must replay.
const FLUSH_INTERVAL: Duration = Duration::from_secs(60);
/// A partition that was given up often comes back, as in a rolling restart. Its store is kept this long.
const UNOWNED_GRACE: Duration = Duration::from_secs(15 * 60);
const TIDY_INTERVAL: Duration = Duration::from_secs(1);

/// Returns when `control` stops it, and also when it must begin again with a new consumer.
pub(crate) fn run(
    settings: &Settings,
    state_dir: &StateDir,
    kafka: &hookfold_kafka::Settings,
    frames: Frames,
    control: &Control,
) -> Result<(), Error> {
    let store = Store::open(&state_dir.store(), settings.store_memory)?;
    let restorer = Restorer::start(kafka, store.clone())?;
    let group = Group::join(kafka)?;
    let threads =
        rayon::ThreadPoolBuilder::new().num_threads(settings.threads).thread_name(|n| format!("fold-{n}"));
    let mut this = TransactionLoop {
        rules: Rules {
            partition_of: &|key| kafka.partition_of(key),
            event_frame: frames.event,
            user_frame: frames.user,
            order_frame: frames.order,
            max_value_bytes: MAX_VALUE_BYTES,
            window: settings.window,
        },
        commit_interval: settings.commit_interval,
        lanes: Lanes::new(kafka, &state_dir.instance),
        threads: threads.build().expect("threads can be started"),
        lag: Lag::start(kafka)?,
        unowned: store.partitions().into_iter().map(|id| (id, Instant::now())).collect(),
        active: BTreeMap::new(),
        restoring: BTreeMap::new(),
        member: String::new(),
        must_rejoin: false,
        budget: MAX_OUTPUT_BYTES,
        committed_at: Instant::now(),
        tidied_at: Instant::now(),
        group: &group,
        restorer: &restorer,
        store: &store,
    };
    let result = this.run(control);
    control.report(Err("stopping"));
    this.owned().into_iter().for_each(|id| this.lag.forget(id));
    result?;
    Ok(this.active.values_mut().try_for_each(|partition| partition.store.flush())?)
}

struct TransactionLoop<'a> {
    rules: Rules<'a>,
    commit_interval: Duration,
    group: &'a Group,
    restorer: &'a Restorer,
    store: &'a Store,
    lanes: Lanes<'a>,
    threads: rayon::ThreadPool,
    lag: Lag,
    active: BTreeMap<i32, Partition>,
    restoring: BTreeMap<i32, Ticket>,
    /// Partitions that have a local store but another owner, and since when.
    unowned: BTreeMap<i32, Instant>,
    /// The member id under which the partitions were restored.
    member: String,
    must_rejoin: bool,
    /// How much a batch may hold. It shrinks after a failure, in case Kafka was too slow for that much.
    budget: usize,
    committed_at: Instant,
    tidied_at: Instant,
}

impl TransactionLoop<'_> {
    fn run(&mut self, control: &Control) -> Result<(), Error> {
        while !control.is_stopping() && !self.must_rejoin {
            let can_commit = self.lanes.prepare()?;
            self.gather()?;
            if can_commit {
                self.commit()?;
            }
            self.activate_restored()?;
            self.tidy_store()?;
            control.report(self.readiness(can_commit));
        }
        Ok(())
    }

    fn readiness(&self, can_commit: bool) -> Result<(), &'static str> {
        match () {
            () if !self.lag.kafka_answers() => Err("Kafka does not answer"),
            () if self.member.is_empty() => Err("joining the consumer group"),
            () if !can_commit => Err("waiting for the transaction coordinator"),
            () if !self.restoring.is_empty() => Err("restoring partitions from the changelog"),
            () => Ok(()),
        }
    }

    /// Polls until the batch is full, or the commit interval since the last commit has passed.
    fn gather(&mut self) -> Result<(), Error> {
        let pending = self.active.values().flat_map(|partition| &partition.pending);
        let (mut records, mut bytes) = pending.fold((0, 0), |(n, sum), record| (n + 1, sum + record.size()));
        let is_idle = !self.active.values().any(|partition| partition.has_work(self.rules));
        let mut timeout = match (is_idle, self.restoring.is_empty()) {
            (true, true) => IDLE_POLL,
            (true, false) => IDLE_POLL / 10,
            (false, _) => Duration::ZERO,
        };
        let due = self.committed_at + self.commit_interval;
        loop {
            match self.group.poll(std::mem::take(&mut timeout)) {
                Some(Ok(record)) => {
                    let (id, record) = (record.partition(), RawRecord::copy(&record));
                    (records, bytes) = (records + 1, bytes + record.size());
                    // A full batch that cannot commit must still poll, so it needs a limit of its own.
                    let has_room = records <= 2 * MAX_BATCH_RECORDS && bytes <= 2 * MAX_BATCH_BYTES;
                    match self.active.get_mut(&id) {
                        Some(partition) if has_room => partition.offer(record),
                        Some(partition) => partition.decline(),
                        None => {}
                    }
                }
                Some(Err(error)) => self.consumer_error(&error)?,
                None => {
                    self.follow_rebalances()?;
                    let wait = due.saturating_duration_since(Instant::now());
                    if wait.is_zero() || records == 0 {
                        return Ok(());
                    }
                    std::thread::sleep(wait.min(IDLE_POLL / 10));
                }
            }
            if records >= MAX_BATCH_RECORDS || bytes >= MAX_BATCH_BYTES {
                return self.follow_rebalances();
            }
        }
    }

    fn consumer_error(&mut self, error: &KafkaError) -> Result<(), Error> {
        if let Some(reason) = self.group.fatal_error() {
            return Err(Error::Unsafe(format!("the consumer cannot go on: {reason}")));
        }
        match error.rdkafka_error_code() {
            // librdkafka logs these, and reconnects by itself.
            Some(RDKafkaErrorCode::BrokerTransportFailure | RDKafkaErrorCode::AllBrokersDown) => {}
            // librdkafka stops fetching that partition, and only a new assignment starts it again.
            Some(RDKafkaErrorCode::AutoOffsetReset) => {
                tracing::warn!("a raw offset is out of range; joining the group afresh");
                self.must_rejoin = true;
            }
            _ => tracing::warn!(%error, "cannot read the raw topic"),
        }
        Ok(())
    }

    fn follow_rebalances(&mut self) -> Result<(), Error> {
        for rebalance in self.group.take_rebalances() {
            match rebalance {
                Rebalance::Revoked(partitions) => {
                    tracing::info!(?partitions, "gave up partitions");
                    for id in partitions {
                        self.release(id)?;
                        self.lag.forget(id);
                        self.unowned.insert(id, Instant::now());
                    }
                }
                Rebalance::Assigned { partitions, member } => {
                    // Under a new id, others may have worked on the partitions that were never revoked.
                    if member != self.member {
                        self.member = member;
                        self.owned().into_iter().try_for_each(|id| self.restore(id))?;
                    }
                    if !partitions.is_empty() {
                        tracing::info!(?partitions, "took over partitions");
                    }
                    partitions.into_iter().try_for_each(|id| self.restore(id))?;
                }
            }
        }
        Ok(())
    }

    fn owned(&self) -> Vec<i32> {
        self.active.keys().chain(self.restoring.keys()).copied().collect()
    }

    /// Drops the partition's uncommitted records, and cancels its restore.
    fn release(&mut self, id: i32) -> Result<(), StoreError> {
        self.restoring.remove(&id);
        self.active.remove(&id).map_or(Ok(()), |mut partition| partition.store.flush())
    }

    fn restore(&mut self, id: i32) -> Result<(), StoreError> {
        self.release(id)?;
        self.group.pause(id);
        self.unowned.remove(&id);
        self.restoring.insert(id, self.restorer.restore(id));
        Ok(())
    }

    fn activate_restored(&mut self) -> Result<(), Error> {
        let finished = self.restoring.iter().filter_map(|(id, ticket)| Some((*id, ticket.finished()?)));
        for (id, restored) in finished.collect::<Vec<_>>() {
            let partition = Partition::new(id, restored?);
            self.lag.advance(id, partition.progress.next_offset, partition.progress.clock);
            self.restoring.remove(&id);
            self.active.insert(id, partition);
        }
        self.active.values_mut().for_each(|partition| partition.seek_if_needed(self.group));
        Ok(())
    }

    fn commit(&mut self) -> Result<(), Error> {
        let rules = self.rules;
        let mut busy: Vec<_> =
            self.active.values_mut().filter(|partition| partition.has_work(rules)).collect();
        if busy.is_empty() {
            return Ok(());
        }
        self.committed_at = Instant::now();
        let budget = self.budget / busy.len();
        let prepare = |partition: &mut &mut Partition| partition.prepare(rules, budget);
        let prepared: Result<Vec<Prepared>, _> =
            if busy.iter().map(|partition| partition.pending.len()).sum::<usize>() < PARALLEL_RECORDS {
                busy.iter_mut().map(prepare).collect()
            } else {
                self.threads.install(|| busy.par_iter_mut().map(prepare).collect())
            };
        let prepared = prepared?;

        crash_points::point("after-fold", || {});
        let Some(proof) = self.group.proof(&self.member) else {
            std::thread::sleep(RETRY_PAUSE);
            return Ok(());
        };
        let batches: Vec<_> = prepared.iter().zip(&busy).map(|(batch, from)| from.work(batch)).collect();
        let endings = self.lanes.commit(&batches, proof);
        self.settle(prepared, &endings)
    }

    /// Brings each partition into line with how its lane's transaction ended.
    fn settle(&mut self, prepared: Vec<Prepared>, endings: &[Option<Ending>]) -> Result<(), Error> {
        let is_clean = endings.iter().flatten().all(Result::is_ok);
        let budget = match is_clean {
            true => self.budget + self.budget / 8,
            false => prepared.iter().map(|batch| batch.size).sum::<usize>().min(self.budget) / 4,
        };
        self.budget = budget.clamp(MIN_OUTPUT_BYTES, MAX_OUTPUT_BYTES);
        crash_points::point("after-commit", || {});
        for batch in prepared {
            let id = batch.folded.partition;
            match endings[lane_of(id)].as_ref().expect("its lane had work") {
                Ok(offsets) => {
                    METRICS.committed(&batch.folded);
                    let partition = self.active.get_mut(&id).expect("the group has not been polled");
                    partition.committed(batch, offsets[&id]);
                    self.lag.advance(id, partition.progress.next_offset, partition.progress.clock);
                }
                Err(failure) if failure.needs_restore() => self.restore(id)?,
                Err(_) => {}
            }
        }
        if !is_clean {
            std::thread::sleep(RETRY_PAUSE);
        }
        Ok(())
    }

    /// Keeps the write buffers within their limit, and the disk free of partitions long given up.
    fn tidy_store(&mut self) -> Result<(), StoreError> {
        let mut stores: Vec<_> = self.active.values_mut().map(|partition| &mut partition.store).collect();
        let mut buffered: usize = stores.iter().map(|store| store.buffered_bytes()).sum();
        stores.sort_unstable_by_key(|store| store.buffered_bytes());
        while let Some(fullest) = stores.pop_if(|_| buffered > self.store.buffer_limit) {
            buffered -= fullest.buffered_bytes();
            fullest.flush()?;
        }
        for (state, count) in [("active", self.active.len()), ("restoring", self.restoring.len())] {
            METRICS.partitions.with_label_values(&[state]).set(count as i64);
        }
        if self.tidied_at.elapsed() < TIDY_INTERVAL {
            return Ok(());
        }

        self.tidied_at = Instant::now();
        let oldest = self
            .active
            .values_mut()
            .map(|partition| &mut partition.store)
            .max_by_key(|store| store.dirty_for());
        if let Some(store) = oldest.filter(|store| store.dirty_for() > FLUSH_INTERVAL) {
            store.flush()?;
        }
        if let Some((&id, _)) = self.unowned.iter().find(|(_, since)| since.elapsed() > UNOWNED_GRACE) {
            self.unowned.remove(&id);
            self.store.delete(self.store.partition(id)?)?;
        }
        METRICS.store_bytes.set(self.store.size_on_disk()? as i64);
        Ok(())
    }
}
