//! Gather a batch, fold it, commit it, and only then change the local store.
//!
//! The group is never polled between folding and committing, so no batch outlives its partition's ownership.

mod health;
mod owned;
mod partition;

use std::time::{Duration, Instant};

use hookfold_kafka::is_damage;
use hookfold_state::{Store, StoreError};
use rayon::prelude::*;
use rdkafka::Message;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};

use crate::commit::lanes::{Lanes, lane_of};
use crate::commit::transaction::Ending;
use crate::control::{Control, Trouble};
use crate::crash_points;
use crate::driver::health::Health;
use crate::driver::owned::Owned;
use crate::driver::partition::{Partition, Prepared};
use crate::erasure::scrubber::Scrubber;
use crate::error::Error;
use crate::fold_context::FoldContext;
use crate::input::group::{Group, Rebalance};
use crate::input::raw_record::RawRecord;
use crate::input::watch::Watch;
use crate::local_store::directory::StateDir;
use crate::metrics::METRICS;
use crate::restore::restorer::Restorer;
use crate::settings::Settings;

const MAX_BATCH_RECORDS: usize = 5000;
const MAX_BATCH_BYTES: usize = 8 << 20;
/// About the most that one batch writes to the public topics.
const MAX_OUTPUT_BYTES: usize = 16 << 20;
const MIN_OUTPUT_BYTES: usize = 64 << 10;
/// A smaller batch is folded on this thread, since waking others would cost more than it saves.
const PARALLEL_RECORDS: usize = 500;
const IDLE_POLL: Duration = Duration::from_millis(50);
const BUSY_POLL: Duration = Duration::from_millis(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Returns when `control` stops it.
pub(crate) fn run(
    settings: &Settings,
    state_dir: &StateDir,
    store: Store,
    kafka: &hookfold_kafka::Settings,
    fold_context: FoldContext,
    control: &Control,
) -> Result<(), Error> {
    let restorer = Restorer::start(kafka, fold_context.clone(), store.clone());
    let scrubber = Scrubber::start(kafka, &state_dir.instance, store.clone());
    let watched = control.clone();
    let watch = Watch::start(kafka, move || watched.publish())?;
    let threads =
        rayon::ThreadPoolBuilder::new().num_threads(settings.threads).thread_name(|n| format!("fold-{n}"));
    let mut this = TransactionLoop {
        kafka,
        fold_context,
        commit_interval: settings.commit_interval,
        owned: Owned::new(kafka, &store, &restorer, &scrubber, &watch),
        lanes: Lanes::new(kafka, &state_dir.instance),
        group: Group::join(kafka)?,
        threads: threads.build().expect("threads can be started"),
        health: Health::new(kafka, control, &watch),
        watch: &watch,
        budget: MAX_OUTPUT_BYTES,
        committed_at: Instant::now(),
    };
    let result = this.run(control);
    control.report(Err(Trouble::Stopping));
    let released = this.give_up_all();
    result.and(released)
}

struct TransactionLoop<'a> {
    kafka: &'a hookfold_kafka::Settings,
    fold_context: FoldContext,
    commit_interval: Duration,
    owned: Owned<'a>,
    lanes: Lanes<'a>,
    group: Group,
    threads: rayon::ThreadPool,
    health: Health<'a>,
    watch: &'a Watch,
    /// How much a batch may hold. It shrinks after a failure, in case Kafka was too slow for that much.
    budget: usize,
    committed_at: Instant,
}

impl TransactionLoop<'_> {
    fn run(&mut self, control: &Control) -> Result<(), Error> {
        while !control.is_stopping() {
            let can_commit = self.lanes.prepare()?;
            self.gather()?;
            if can_commit {
                self.commit()?;
            }
            self.owned.tend(&self.group)?;
            self.health.report(&self.group, &self.owned, can_commit);
            if self.health.needs_new_consumer() {
                self.rejoin()?;
            }
        }
        // The last transaction may have failed, and only a new producer can end it.
        self.lanes.prepare()?;
        Ok(())
    }

    /// Polls until the batch is full, or the commit interval since the last commit has passed.
    fn gather(&mut self) -> Result<(), Error> {
        let partitions = || self.owned.active.values();
        let mut records: usize = partitions().map(|partition| partition.pending.records.len()).sum();
        let mut bytes: usize = partitions().map(|partition| partition.pending.bytes()).sum();
        let mut timeout = if partitions().any(|partition| partition.has_work(self.fold_context.config())) {
            Duration::ZERO
        } else if self.owned.is_restoring() {
            BUSY_POLL
        } else {
            IDLE_POLL
        };
        let due = self.committed_at + self.commit_interval;
        loop {
            let polled = self.group.poll(std::mem::take(&mut timeout));
            match polled.map(|result| result.map(|record| (record.partition(), RawRecord::copy(&record)))) {
                Some(Ok((id, record))) => {
                    (records, bytes) = (records + 1, bytes + record.size());
                    // A full batch that cannot commit must still poll, so it needs a limit of its own.
                    let has_room = records <= 2 * MAX_BATCH_RECORDS && bytes <= 2 * MAX_BATCH_BYTES;
                    match self.owned.active.get_mut(&id) {
                        Some(partition) if has_room => partition.pending.offer(record),
                        Some(partition) => partition.pending.decline(),
                        None => {}
                    }
                }
                Some(Err(error)) => {
                    self.follow_rebalances()?;
                    return self.consumer_error(&error);
                }
                None => {
                    self.follow_rebalances()?;
                    let wait = due.saturating_duration_since(Instant::now());
                    if wait.is_zero() || records == 0 {
                        return Ok(());
                    }
                    std::thread::sleep(wait.min(BUSY_POLL));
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
            _ if is_damage(error) => self.owned.suspect_damage(),
            _ => {
                tracing::warn!(%error, "cannot read the raw topic");
                self.health.note_failure(format!("cannot read the raw topic: {error}"));
            }
        }
        Ok(())
    }

    fn follow_rebalances(&mut self) -> Result<(), Error> {
        for rebalance in self.group.take_rebalances() {
            match rebalance {
                Rebalance::Revoked(partitions) => {
                    tracing::info!(?partitions, "gave up partitions");
                    partitions.into_iter().try_for_each(|id| self.owned.give_up(id))?;
                }
                Rebalance::Assigned { mut partitions, is_new_member } => {
                    if !partitions.is_empty() {
                        tracing::info!(?partitions, "took over partitions");
                    }
                    // Under a new id, others may have worked on the partitions that were never revoked.
                    if is_new_member {
                        partitions.extend(self.owned.ids());
                    }
                    partitions.into_iter().try_for_each(|id| self.owned.restore(id, &self.group))?;
                }
            }
        }
        Ok(())
    }

    fn rejoin(&mut self) -> Result<(), Error> {
        tracing::warn!("no progress is being made; joining the group afresh");
        match Group::join(self.kafka) {
            Ok(group) => {
                self.give_up_all()?;
                std::mem::replace(&mut self.group, group).leave_in_background();
            }
            Err(error) => tracing::error!("{error}; keeping the consumer in use"),
        }
        Ok(())
    }

    fn give_up_all(&mut self) -> Result<(), Error> {
        // After one failure the others are still released, so that each keeps what it could not write.
        let results: Vec<_> = self.owned.ids().into_iter().map(|id| self.owned.give_up(id)).collect();
        Ok(results.into_iter().collect::<Result<(), _>>()?)
    }

    fn commit(&mut self) -> Result<(), Error> {
        self.fold_context.refresh();
        let (fold_context, rules) = (&self.fold_context, self.fold_context.config());
        let mut busy: Vec<_> = self.owned.active.values_mut().filter(|it| it.has_work(rules)).collect();
        if busy.is_empty() {
            return Ok(());
        }
        self.committed_at = Instant::now();
        let budget = self.budget / busy.len();
        let prepare = |partition: &mut &mut Partition| partition.prepare(fold_context, budget);
        let records: usize = busy.iter().map(|partition| partition.pending.records.len()).sum();
        let results: Vec<Result<Prepared, StoreError>> = if records < PARALLEL_RECORDS {
            busy.iter_mut().map(prepare).collect()
        } else {
            self.threads.install(|| busy.par_iter_mut().map(prepare).collect())
        };
        let mut prepared = Vec::new();
        for (partition, result) in busy.iter().zip(results) {
            match result {
                Ok(batch) => prepared.push(batch),
                Err(error @ StoreError::Undecodable(_)) => {
                    let id = partition.id;
                    return Ok(self.owned.stop(id, error.to_string(), &self.group)?);
                }
                Err(error) => return Err(error.into()),
            }
        }
        if prepared.iter().any(|batch| !batch.folded.new_keyings.is_empty()) {
            return self.note_new_keyings(prepared);
        }

        crash_points::point("after-fold", || {});
        let Some(proof) = self.group.proof() else {
            std::thread::sleep(RETRY_PAUSE);
            return Ok(());
        };
        let batches: Vec<_> = prepared.iter().zip(&busy).map(|(batch, from)| from.work(batch)).collect();
        let endings = self.lanes.commit(&batches, proof);
        crash_points::point("after-commit", || {});
        self.settle(prepared, &endings)
    }

    /// Drops the batches. A partition that met a definition's rule for the first time goes on once its restore has
    /// noted how that rule makes keys.
    fn note_new_keyings(&mut self, prepared: Vec<Prepared>) -> Result<(), Error> {
        for Prepared { folded, .. } in
            prepared.into_iter().filter(|batch| !batch.folded.new_keyings.is_empty())
        {
            self.fold_context.definitions.want(folded.partition, folded.new_keyings);
            self.owned.restore(folded.partition, &self.group)?;
        }
        Ok(())
    }

    /// Brings each partition into line with how its lane's transaction ended.
    fn settle(&mut self, prepared: Vec<Prepared>, endings: &[Option<Ending>]) -> Result<(), Error> {
        let size: usize = prepared.iter().map(|batch| batch.size).sum();
        for batch in prepared {
            let id = batch.folded.partition;
            match endings[lane_of(id)].as_ref().expect("its lane had work") {
                Ok(offsets) => {
                    METRICS.committed(&batch.folded);
                    let partition = self.owned.active.get_mut(&id).expect("the group has not been polled");
                    partition.committed(batch, offsets[&id]);
                    self.watch.sight().advance(id, partition.progress.next_offset, partition.progress.clock);
                }
                Err(failure) if failure.needs_restore() => self.owned.restore(id, &self.group)?,
                Err(_) => {}
            }
        }
        match endings.iter().flatten().find_map(|ending| ending.as_ref().err()) {
            None => self.budget = (self.budget + self.budget / 8).min(MAX_OUTPUT_BYTES),
            Some(failure) => {
                self.budget = (size.min(self.budget) / 4).max(MIN_OUTPUT_BYTES);
                self.health.note_failure(failure.to_string());
                std::thread::sleep(RETRY_PAUSE);
            }
        }
        Ok(())
    }
}
