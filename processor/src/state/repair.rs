//! Makes a stopped partition's state again, once an operator has asked. `rewrite` then writes it to Kafka.
//!
//! It starts from the best whole copy that there is, and folds `raw` from there to where the outputs had got,
//! publishing nothing. The result must account for every published state, or the repair is refused.

use std::ops::Range;

use hookfold_kafka::{Note, Notes, Topic};

use super::catch_up::changelog_digest;
use super::digest::{Digest, Tally};
use super::outputs::{last_origin, state_in};
use super::progress::{Checkpoint, Outcomes, Progress};
use super::restore::Restore;
use super::rewrite::{Published, Rewrite};
use super::setback::Setback;
use super::store::{PartitionStore, StoreError};
use crate::fold::batch::{Batch, Rules};
use crate::input::raw_record::RawRecord;

const REFOLD_STEP_BYTES: usize = 1 << 20;

impl Restore<'_> {
    /// Whether an operator asked for a repair of the topics as they are now.
    pub(super) fn is_repair_wanted(&self) -> Result<bool, Setback> {
        let (partition, evidence) = (self.logs.partition, &self.evidence);
        if evidence.latest.is_some_and(|latest| latest.progress.is_half_repaired) {
            return Ok(true);
        }
        let topic_ids = evidence.topic_ids.summary();
        let request = Note::Repair { partition, changelog_end: evidence.changelog.end, topic_ids };
        Ok(self.notes()?.0.iter().any(|(note, _)| *note == request))
    }

    fn notes(&self) -> Result<Notes, Setback> {
        Ok(Notes::read_if_allowed(self.logs.kafka, self.logs.partition)?)
    }

    /// Returns the progress to record while the rewrite is under way.
    pub(super) fn repair(&mut self, rules: Rules) -> Result<(Progress, Rewrite), Setback> {
        *self.is_store_proved = false;
        let (ids, raw) = (self.evidence.topic_ids, self.logs.extent(Topic::Raw)?);
        let own = self.own_progress()?;
        let last_known = [self.evidence.latest.map(|latest| latest.progress), own].into_iter().flatten();
        let mut known = last_known.max_by_key(|progress| progress.next_offset).unwrap_or_default();
        let replaced: Vec<_> = ids.replaced_since(&known.topic_ids).collect();
        for (topic, outcomes) in known.outcomes_mut() {
            if replaced.contains(&topic) {
                outcomes.start = 0;
            }
        }
        let is_raw_new = replaced.contains(&Topic::Raw) || known.next_offset > raw.end;
        let goal = if is_raw_new { known.next_offset } else { self.outputs_reach(&known)?.min(raw.end) };

        let can_reach_goal =
            |base: &Progress| base.next_offset >= goal || !is_raw_new && base.next_offset >= raw.start;
        let base = self.best_copy(own, known.next_offset)?.unwrap_or_default();
        if !can_reach_goal(&base) {
            return Err(beyond_repair(format!(
                "{} no longer holds what is needed",
                self.logs.name(Topic::Raw)
            )));
        }
        // Until the rewrite ends, the progress names the old topics. So one that is interrupted is done again.
        let mut meanwhile = Progress {
            lineage: fastrand::u64(..),
            partitions: self.logs.kafka.partitions,
            digest: base.digest.or(Some(Digest::default())),
            is_half_repaired: true,
            ..known.at(base.cursor())
        };
        self.refold(rules, &mut meanwhile, base.next_offset..goal)?;

        let changelog_start = self.evidence.changelog.end;
        let mut finished = Progress { topic_ids: ids, changelog_start, is_half_repaired: false, ..meanwhile };
        for (topic, outcomes) in finished.outcomes_mut() {
            if is_raw_new {
                *outcomes = Outcomes { start: self.logs.settled_extent(topic)?.end, raw_start: 0 };
            } else if replaced.contains(&topic) {
                outcomes.raw_start = meanwhile.next_offset;
            }
        }
        if is_raw_new {
            (finished.next_offset, finished.has_earlier_raw) = (raw.start, true);
        }
        Ok((meanwhile, Rewrite::new(self.published(&known)?, finished)))
    }

    /// The local store's progress, if the store is whole and of this partition's history.
    fn own_progress(&mut self) -> Result<Option<Progress>, Setback> {
        let lineage = self.evidence.latest.map(|latest| latest.progress.lineage);
        let is_ours = |own: &Progress| Some(own.lineage) == lineage || self.evidence.is_about_this_raw(own);
        let Some(own) = self.store.checkpoint().map(|own| own.progress).filter(is_ours) else {
            return Ok(None);
        };
        Ok((own.digest == Some(self.store.digest()?)).then_some(own))
    }

    /// The raw offset after the last that has left any trace.
    fn outputs_reach(&mut self, known: &Progress) -> Result<i64, Setback> {
        let mut reach = known.next_offset.max(self.evidence.group_offset.unwrap_or(0));
        for topic in [Topic::Events, Topic::DeadLetter] {
            self.logs.settled_extent(topic)?;
            let origin = last_origin(&mut self.logs, self.values, topic, known)?;
            reach = reach.max(origin.map_or(0, |offset| offset + 1));
        }
        Ok(reach)
    }

    /// Leaves the latest whole copy of the state in the store: its own, the changelog's, or none.
    fn best_copy(&mut self, own: Option<Progress>, newest: i64) -> Result<Option<Progress>, Setback> {
        if own.is_some_and(|own| own.next_offset >= newest) {
            return Ok(own);
        }
        if let Some(latest) = self.evidence.latest
            && self.is_whole(latest)?
        {
            return match self.load(latest) {
                Err(Setback::Inconsistent(_)) => self.store.clear().map(|()| None).map_err(Setback::from),
                loaded => loaded.map(Some),
            };
        }
        if own.is_none() {
            self.store.clear()?;
        }
        Ok(own)
    }

    /// Without a digest, only loading it can tell.
    fn is_whole(&mut self, latest: Checkpoint) -> Result<bool, Setback> {
        match changelog_digest(&mut self.logs, latest) {
            Err(Setback::Stopped(_)) => Ok(false),
            found => found.map(|found| latest.progress.digest.is_none_or(|digest| digest == found)),
        }
    }

    fn refold(&mut self, rules: Rules, progress: &mut Progress, offsets: Range<i64>) -> Result<(), Setback> {
        *self.is_store_proved = false;
        let (partition, offset) = (self.logs.partition, self.evidence.changelog.end - 1);
        let mut fold = |store: &mut PartitionStore, records: Vec<RawRecord>| -> Result<(), StoreError> {
            let tally = Tally::new(&*store);
            let mut batch = Batch::new(rules, &tally, partition, progress.cursor());
            records.iter().try_for_each(|record| batch.add(record.offset, record.delivery()))?;
            let folded = batch.finish();
            progress.digest =
                progress.digest.map(|digest| tally.after(digest, &folded.changes)).transpose()?;
            *progress = progress.at(folded.cursor);
            folded.changes.into_iter().for_each(|change| store.put(change));
            store.advance(Checkpoint { progress: *progress, offset });
            if store.is_half_full() { store.flush() } else { Ok(()) }
        };
        let (mut records, mut bytes) = (Vec::new(), 0);
        self.logs.each(Topic::Raw, offsets, |record| {
            let record = RawRecord::copy(record);
            bytes += record.size();
            records.push(record);
            if bytes > REFOLD_STEP_BYTES {
                fold(&mut self.store, std::mem::take(&mut records))?;
                bytes = 0;
            }
            Ok(())
        })?;
        fold(&mut self.store, records)?;
        Ok(self.store.flush()?)
    }

    /// Reads the state topics, and refuses if the store is behind any state in them.
    fn published(&mut self, known: &Progress) -> Result<Published, Setback> {
        let is_skipped = self.notes()?.skips().any(|skip| skip.topic == Topic::OrderState);
        let is_complete = self.evidence.topic_ids.is_same(&known.topic_ids, Topic::OrderState)
            && self.logs.extent(Topic::OrderState)?.start == 0
            && !is_skipped;
        let mut published = Published::new(is_complete);
        for topic in [Topic::OrderState, Topic::UserState] {
            let (extent, name) = (self.logs.settled_extent(topic)?, self.logs.name(topic));
            self.logs.each(topic, extent, |record| {
                let Some((key, state)) = self.values.state(topic, record) else { return Ok(()) };
                if published.note(&key, &state, state_in(&self.store, &key)?) {
                    return Ok(());
                }
                Err(beyond_repair(format!("{name} has a state that cannot be made again from raw")))
            })?;
        }
        Ok(published)
    }
}

fn beyond_repair(why: String) -> Setback {
    Setback::Stopped(format!(
        "it cannot be repaired, because {why}; run `hookfold rebuild` to refold raw into a new prefix"
    ))
}
