//! One restored partition: its store, its progress, and the records that wait for a transaction.

use std::time::{Duration, Instant};

use hookfold_fold::{Batch, BatchOutput, FoldConfig};
use hookfold_schemas::Timestamp;
use hookfold_state::{Checkpoint, PartitionStore, Progress, ScanPosition, StoreError};

use crate::commit::tracker::ReadTracker;
use crate::commit::transaction::Work;
use crate::fold_context::FoldContext;
use crate::input::pending::Pending;
use crate::input::watch::Sight;
use crate::repair::rewrite::{Rewrite, Step};
use crate::restore::restorer::Restored;

/// A sweep reads the whole store, so it runs only this often in a window. Until then an expired identity
/// takes up room, but decides nothing.
const SWEEPS_PER_WINDOW: u32 = 8;
const SWEEP_STEP_RECORDS: usize = 1000;
/// Small, since every partition may be rewritten at once.
const REWRITE_STEP_BYTES: usize = 256 << 10;

pub(crate) struct Partition {
    pub id: i32,
    pub store: PartitionStore,
    /// As last committed or restored.
    pub progress: Progress,
    pub pending: Pending,
    restored_at: Instant,
    is_unrecorded: bool,
    /// With one of these nothing is folded. When it is done, an ordinary restore proves the result.
    rewrite: Option<Rewrite>,
    /// The last key that a sweep under way has dealt with.
    sweep: Option<Vec<u8>>,
}

/// A batch, and where the partition will stand once it has committed.
pub(crate) struct Prepared {
    pub folded: BatchOutput,
    pub size: usize,
    progress: Progress,
    /// How far it took a sweep or a rewrite.
    scanned: Option<ScanPosition>,
}

impl Partition {
    pub(crate) fn new(id: i32, Restored { store, progress, is_unrecorded, rewrite }: Restored) -> Self {
        let pending = Pending::starting_at(progress.next_offset);
        Self {
            id,
            store,
            progress,
            pending,
            restored_at: Instant::now(),
            is_unrecorded,
            rewrite,
            sweep: None,
        }
    }

    pub(crate) fn is_being_rewritten(&self) -> bool {
        self.rewrite.is_some()
    }

    /// Whether it must be restored, to find out why its input or its topics are not as expected.
    pub(crate) fn is_in_doubt(&self, sight: &mut Sight, patience: Duration) -> bool {
        if let Some(rewrite) = &self.rewrite {
            return rewrite.is_done();
        }
        // Input that never arrives is a damaged batch, or only a transaction's marker.
        let waited = sight.wait_of(self.id).min(self.restored_at.elapsed());
        let is_starved = self.pending.records.is_empty() && waited > patience;
        let Progress { topic_ids, changelog_start, .. } = self.progress;
        is_starved
            || self.pending.needs_restore()
            || sight.has_other_topics(&topic_ids, self.restored_at)
            || sight.take_has_shrunk(self.id, changelog_start)
    }

    pub(crate) fn has_work(&self, rules: FoldConfig) -> bool {
        !self.pending.records.is_empty()
            || self.is_unrecorded
            || self.rewrite.is_some()
            || self.sweep.is_some()
            || self.is_sweep_due(rules)
    }

    fn is_sweep_due(&self, rules: FoldConfig) -> bool {
        self.progress.clock.since(self.progress.swept_at) > rules.window / SWEEPS_PER_WINDOW
    }

    /// Folds pending records until the batch holds about `budget` bytes, and takes a step of any sweep.
    pub(crate) fn prepare(&mut self, context: &FoldContext, budget: usize) -> Result<Prepared, StoreError> {
        if let Some(rewrite) = &self.rewrite {
            let Step { folded, size, progress, scanned } = rewrite.step(
                context,
                (self.id, &self.store, self.progress),
                budget.min(REWRITE_STEP_BYTES),
            )?;
            return Ok(Prepared { folded, size, progress, scanned: Some(scanned) });
        }
        let rules = context.config();
        if self.sweep.is_none() && self.is_sweep_due(rules) {
            // A sweep reads only what is on disk.
            self.store.flush()?;
            self.sweep = Some(Vec::new());
        }
        let tracker = ReadTracker::new(&self.store);
        let mut batch = Batch::new(rules, &tracker, self.id, self.progress.cursor());
        batch.reserve(self.pending.records.len(), self.pending.bytes());
        for record in &self.pending.records {
            batch.add(record.offset, record.key(), record.delivery())?;
            if batch.size() > budget {
                break;
            }
        }
        let mut steps = 0..SWEEP_STEP_RECORDS;
        let expire = |key: &[u8], value: &[u8]| {
            batch.expire(key, value)?;
            Ok(steps.next().is_some() && batch.size() <= 2 * budget)
        };
        let swept = self.sweep.as_deref().map(|after| self.store.scan(after, expire)).transpose()?;

        let (size, folded) = (batch.size(), batch.finish());
        let mut progress = tracker.progress_after(self.progress, &folded, &self.pending.records)?;
        let is_first_batch = self.progress.clock == Timestamp(0);
        if swept == Some(ScanPosition::ToTheEnd) || is_first_batch {
            progress.swept_at = progress.clock;
        }
        Ok(Prepared { folded, size, progress, scanned: swept })
    }

    pub(crate) fn work<'a>(&'a self, batch: &'a Prepared) -> Work<'a> {
        Work {
            folded: &batch.folded,
            progress: &batch.progress,
            records: &self.pending.records,
            last_progress_at: self.store.checkpoint().map(|checkpoint| checkpoint.offset),
        }
    }

    /// `offset` is where the changelog holds the batch's progress record.
    pub(crate) fn committed(&mut self, Prepared { folded, progress, scanned, .. }: Prepared, offset: i64) {
        match (&mut self.rewrite, scanned) {
            (Some(rewrite), Some(scanned)) => rewrite.committed(self.id, scanned),
            (_, scanned) => {
                self.pending.committed(progress.next_offset);
                self.sweep = scanned.and_then(ScanPosition::last_key);
            }
        }
        (self.progress, self.is_unrecorded) = (progress, false);
        folded.changes.into_iter().for_each(|change| self.store.put(change));
        self.store.advance(Checkpoint { progress, offset });
    }
}
