//! The partitions that this instance owns. Each is either being restored or active.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hookfold_kafka::Settings;
use hookfold_state::{Store, StoreError};

use crate::control::{STALL, Trouble};
use crate::driver::partition::Partition;
use crate::erasure::scrubber::Scrubber;
use crate::error::Error;
use crate::input::group::Group;
use crate::input::watch::Watch;
use crate::local_store::cleanup::{RedundancyCheck, check_redundancy, grace_period};
use crate::metrics::METRICS;
use crate::restore::restorer::{News, Restorer, Ticket};

/// Bounds how much of the changelog a restart after a crash must replay.
const FLUSH_INTERVAL: Duration = Duration::from_secs(60);
/// How long a partition may have input of which none arrives.
const STARVED: Duration = Duration::from_secs(8);
const TIDY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Owned<'a> {
    pub active: BTreeMap<i32, Partition>,
    restoring: BTreeMap<i32, Restoring>,
    /// Partitions that have a local store but another owner, and for how long. Time outside the group does not count.
    unowned: BTreeMap<i32, Duration>,
    redundancy_check: Option<(i32, RedundancyCheck)>,
    kafka: &'a Settings,
    tidied_at: Instant,
    damage_seen_at: Option<Instant>,
    store: &'a Store,
    restorer: &'a Restorer,
    scrubber: &'a Scrubber,
    watch: &'a Watch,
}

struct Restoring {
    /// `None` if only a restart can help.
    ticket: Option<Ticket>,
    since: Instant,
    /// Why the last attempt had to wait for Kafka.
    waits_for: Option<String>,
    /// The cause and the remedy, if bad data in Kafka has stopped it.
    stopped_by: Option<String>,
}

impl<'a> Owned<'a> {
    pub(crate) fn new(
        kafka: &'a Settings,
        store: &'a Store,
        restorer: &'a Restorer,
        scrubber: &'a Scrubber,
        watch: &'a Watch,
    ) -> Self {
        let unowned = store.partitions().into_iter().map(|id| (id, Duration::ZERO)).collect();
        let (active, restoring) = Default::default();
        Self {
            active,
            restoring,
            unowned,
            redundancy_check: None,
            kafka,
            tidied_at: Instant::now(),
            damage_seen_at: None,
            store,
            restorer,
            scrubber,
            watch,
        }
    }

    pub(crate) fn ids(&self) -> Vec<i32> {
        self.active.keys().chain(self.restoring.keys()).copied().collect()
    }

    /// Whether any partition is on its way to being active. A stopped one is not.
    pub(crate) fn is_restoring(&self) -> bool {
        self.restoring.values().any(|restoring| restoring.stopped_by.is_none())
            || self.active.values().any(Partition::is_being_rewritten)
    }

    /// Drops the partition's uncommitted records, and restores it.
    pub(crate) fn restore(&mut self, id: i32, group: &Group) -> Result<(), StoreError> {
        self.release(id)?;
        group.pause(id);
        self.unowned.remove(&id);
        self.redundancy_check.take_if(|(checked, _)| *checked == id);
        let ticket = Some(self.restorer.restore(id));
        self.restoring
            .insert(id, Restoring { ticket, since: Instant::now(), waits_for: None, stopped_by: None });
        Ok(())
    }

    /// Stops a partition that has met a record which this release cannot read.
    pub(crate) fn stop(&mut self, id: i32, cause: String, group: &Group) -> Result<(), StoreError> {
        tracing::error!(partition = id, "stopped a partition: {cause}");
        self.release(id)?;
        group.pause(id);
        self.restoring.insert(
            id,
            Restoring { ticket: None, since: Instant::now(), waits_for: None, stopped_by: Some(cause) },
        );
        Ok(())
    }

    pub(crate) fn give_up(&mut self, id: i32) -> Result<(), StoreError> {
        self.watch.sight().forget(id);
        self.unowned.insert(id, Duration::ZERO);
        self.release(id)
    }

    fn release(&mut self, id: i32) -> Result<(), StoreError> {
        self.restoring.remove(&id);
        let released = self.active.remove(&id);
        self.scrubber.set_active(self.active.keys().copied());
        released.map_or(Ok(()), |mut partition| partition.store.flush())
    }

    /// Activates what has been restored, and restores what has come into doubt.
    pub(crate) fn tend(&mut self, group: &Group) -> Result<(), Error> {
        for id in self.restoring.keys().copied().collect::<Vec<_>>() {
            self.follow_restore(id)?;
        }
        for id in self.in_doubt() {
            self.restore(id, group)?;
        }
        for partition in self.active.values_mut().filter(|partition| !partition.is_being_rewritten()) {
            partition.pending.seek_if_needed(group, partition.id);
        }
        let stopped = self.stopped().count();
        for (state, count) in [
            ("active", self.active.len()),
            ("restoring", self.restoring.len() - stopped),
            ("stopped", stopped),
        ] {
            METRICS.partitions.with_label_values(&[state]).set(count as i64);
        }
        Ok(self.tidy_store(group)?)
    }

    fn follow_restore(&mut self, id: i32) -> Result<(), Error> {
        while let Some(restoring) = self.restoring.get_mut(&id)
            && let Some(news) = restoring.ticket.as_ref().and_then(Ticket::news)
        {
            match news {
                News::Waiting(why) => restoring.waits_for = Some(why),
                News::Stopped(cause) if restoring.stopped_by.as_ref() == Some(&cause) => {}
                News::Stopped(cause) => {
                    tracing::error!(partition = id, "stopped a partition: {cause}");
                    restoring.stopped_by = Some(cause);
                }
                News::Restored(restored) => {
                    self.watch.sight().advance(id, restored.progress.next_offset, restored.progress.clock);
                    self.restoring.remove(&id);
                    self.active.insert(id, Partition::new(id, *restored));
                    self.scrubber.set_active(self.active.keys().copied());
                }
                News::Fatal(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// The consumer has met unreadable bytes, and does not say where. That partition will be the starved one.
    pub(crate) fn suspect_damage(&mut self) {
        self.damage_seen_at = Some(Instant::now());
    }

    fn in_doubt(&self) -> Vec<i32> {
        let is_damage_about = self.damage_seen_at.is_some_and(|at| at.elapsed() < STARVED);
        let (mut sight, patience) = (self.watch.sight(), if is_damage_about { STARVED / 8 } else { STARVED });
        self.active
            .values()
            .filter(|it| it.is_in_doubt(&mut sight, patience))
            .map(|partition| partition.id)
            .collect()
    }

    fn stopped(&self) -> impl Iterator<Item = (i32, &String)> {
        self.restoring.iter().filter_map(|(id, restoring)| Some((*id, restoring.stopped_by.as_ref()?)))
    }

    pub(crate) fn stopped_trouble(&self) -> Option<Trouble> {
        let lines: Vec<_> =
            self.stopped().map(|(id, cause)| format!("partition {id} is stopped: {cause}")).collect();
        (!lines.is_empty()).then(|| Trouble::Stopped(lines.join("\n")))
    }

    /// A restore waits for a moment at every takeover, so only a long wait is worth naming.
    pub(crate) fn restore_trouble(&self) -> Option<Trouble> {
        let mut slow = self.restoring.iter().filter(|(_, restoring)| restoring.since.elapsed() > STALL);
        let waiting = slow.find_map(|(id, it)| Some(Trouble::RestoreWaits(*id, it.waits_for.clone()?)));
        waiting.or(self.is_restoring().then_some(Trouble::Restoring))
    }

    /// The partition that has had input for longest without committing any, and for how long.
    pub(crate) fn longest_wait(&self) -> Option<(i32, Duration)> {
        let sight = self.watch.sight();
        let restoring = self.restoring.iter().filter(|(_, it)| it.stopped_by.is_none()).map(|(id, _)| id);
        self.active.keys().chain(restoring).map(|id| (*id, sight.wait_of(*id))).max_by_key(|(_, wait)| *wait)
    }

    /// Keeps the write buffers within their limit, and the disk free of partitions long given up.
    fn tidy_store(&mut self, group: &Group) -> Result<(), StoreError> {
        let mut stores: Vec<_> = self.active.values_mut().map(|partition| &mut partition.store).collect();
        let mut buffered: usize = stores.iter().map(|store| store.buffered_bytes()).sum();
        stores.sort_unstable_by_key(|store| store.buffered_bytes());
        while let Some(fullest) = stores.pop_if(|_| buffered > self.store.buffer_limit) {
            buffered -= fullest.buffered_bytes();
            fullest.flush()?;
        }
        if self.tidied_at.elapsed() < TIDY_INTERVAL {
            return Ok(());
        }

        let passed = std::mem::replace(&mut self.tidied_at, Instant::now()).elapsed();
        let oldest = stores.into_iter().max_by_key(|store| store.dirty_for());
        if let Some(store) = oldest.filter(|store| store.dirty_for() > FLUSH_INTERVAL) {
            store.flush()?;
        }
        if group.is_member() {
            self.unowned.values_mut().for_each(|unowned_for| *unowned_for += passed);
            self.delete_redundant_store()?;
        }
        METRICS.store_bytes.set(self.store.size_on_disk()? as i64);
        Ok(())
    }

    fn delete_redundant_store(&mut self) -> Result<(), StoreError> {
        let Some((id, check)) = &mut self.redundancy_check else {
            if let Some((&id, _)) =
                self.unowned.iter().find(|(_, unowned_for)| **unowned_for > grace_period())
            {
                let copy = self.store.partition(id).ok().and_then(|store| store.checkpoint());
                self.redundancy_check = Some((id, check_redundancy(self.kafka, id, copy)));
            }
            return Ok(());
        };
        let partition = *id;
        let Some(proof) = check.result() else { return Ok(()) };
        self.redundancy_check = None;
        match proof {
            Ok(()) => {
                self.unowned.remove(&partition);
                self.store.delete(partition)?;
                tracing::info!(partition, "deleted the local store of a partition that has moved");
            }
            Err(why) => {
                self.unowned.insert(partition, Duration::ZERO);
                tracing::warn!(partition, "keeping the local store of a partition that has moved: {why}");
            }
        }
        Ok(())
    }
}
