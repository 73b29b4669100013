//! Restores one partition, and proves that it can go on.

use hookfold_kafka::Topic;

use super::catch_up::{catch_up, changelog_digest};
use super::evidence::{Evidence, changelog_lost};
use super::logs::Logs;
use super::outputs::{self, OwnValues};
use super::progress::{Checkpoint, Progress};
use super::raw_start;
use super::setback::Setback;
use super::store::PartitionStore;
use crate::metrics::METRICS;

/// One attempt at a partition.
pub(super) struct Restore<'a> {
    pub logs: Logs<'a>,
    pub evidence: Evidence,
    pub store: PartitionStore,
    pub values: &'a OwnValues,
    /// Whether this process has proved the store before, and has since only added its own commits.
    pub is_store_proved: &'a mut bool,
}

impl Restore<'_> {
    /// Returns the progress to go on from.
    pub(super) fn run(&mut self) -> Result<Progress, Setback> {
        self.evidence.judge(&self.logs, self.store.checkpoint())?;
        let mut progress = match self.evidence.latest {
            Some(latest) => self.load(latest)?,
            None => self.begin()?,
        };
        let (state, group_offset) = ((&self.store, &progress), self.evidence.group_offset);
        if let Some(topic) = outputs::first_ahead(&mut self.logs, self.values, state, group_offset)? {
            let why = format!("{} is ahead of it", self.logs.kafka.topic(topic));
            return Err(changelog_lost(&self.logs, &why));
        }
        let partition = self.logs.partition;
        if group_offset > Some(progress.next_offset) {
            tracing::warn!(
                partition,
                "a transaction committed its offsets and none of its outputs; doing it again"
            );
        }
        progress.next_offset = raw_start::find(&mut self.logs, progress.next_offset)?;

        let topic_ids = self.evidence.topic_ids.or(&progress.topic_ids);
        for topic in topic_ids.replaced_since(&progress.topic_ids) {
            let topic = self.logs.kafka.topic(topic);
            tracing::warn!(partition, topic, "a topic was deleted and made again, and its notes are lost");
        }
        Ok(Progress { topic_ids, ..progress })
    }

    /// The progress of a partition that has never been processed.
    fn begin(&mut self) -> Result<Progress, Setback> {
        if !self.store.is_empty()? {
            self.discard_store()?;
        }
        Ok(Progress {
            lineage: fastrand::u64(..),
            partitions: self.logs.kafka.partitions,
            next_offset: self.logs.extent(Topic::Raw)?.start,
            digest: Some(Default::default()),
            ..Progress::default()
        })
    }

    /// Makes the store an exact copy of the changelog. A store that is not one may be at fault itself, so
    /// only a copy made in one pass counts against the changelog.
    pub(super) fn load(&mut self, latest: Checkpoint) -> Result<Progress, Setback> {
        let latest = self.check_start(latest)?;
        let own = self.store.checkpoint();
        if *self.is_store_proved
            && own.is_some_and(|own| {
                own.offset == latest.offset && own.progress.digest == latest.progress.digest
            })
            && latest.progress.digest.is_some()
        {
            return Ok(latest.progress);
        }
        *self.is_store_proved = false;
        if own.is_some_and(|own| own.progress.lineage == latest.progress.lineage)
            && let Some(progress) = self.copy_and_prove(latest)?
        {
            return Ok(progress);
        }
        if !self.store.is_empty()? {
            self.discard_store()?;
        }
        let Some(progress) = self.copy_and_prove(latest)? else {
            self.store.clear()?;
            return Err(changelog_lost(&self.logs, "what it holds does not add up to its progress record"));
        };
        Ok(progress)
    }

    /// A changelog that has lost its start may have lost only what compaction would have removed. This is
    /// found out before the store is touched, as that may now be the only whole copy.
    fn check_start(&mut self, mut latest: Checkpoint) -> Result<Checkpoint, Setback> {
        let start = self.evidence.changelog.start;
        if start > latest.progress.changelog_start {
            if let Some(digest) = latest.progress.digest
                && digest != changelog_digest(&mut self.logs, latest)?
            {
                return Err(changelog_lost(&self.logs, &format!("it now begins at offset {start}")));
            }
            latest.progress.changelog_start = start;
        }
        Ok(latest)
    }

    fn copy_and_prove(&mut self, latest: Checkpoint) -> Result<Option<Progress>, Setback> {
        catch_up(&mut self.logs, &mut self.store, latest).map_err(|setback| match setback {
            Setback::Stopped(damage) => Setback::Inconsistent(damage),
            other => other,
        })?;
        let digest = self.store.digest()?;
        *self.is_store_proved = match latest.progress.digest {
            Some(expected) => digest == expected,
            None => outputs::has_every_order(&mut self.logs, self.values, &self.store)?,
        };
        Ok(self.is_store_proved.then_some(Progress { digest: Some(digest), ..latest.progress }))
    }

    fn discard_store(&mut self) -> Result<(), Setback> {
        let partition = self.logs.partition;
        tracing::warn!(partition, "the local store does not match the changelog; restoring it afresh");
        METRICS.store_wipes.inc();
        Ok(self.store.clear()?)
    }
}
