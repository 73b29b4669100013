//! One restored partition: its store, its progress, and the records that wait for a transaction.

use hookfold_schemas::Timestamp;

use crate::commit::transaction::Work;
use crate::fold::batch::{Batch, Folded, Rules};
use crate::input::group::Group;
use crate::input::raw_record::RawRecord;
use crate::state::progress::Progress;
use crate::state::restore::Restored;
use crate::state::store::{Checkpoint, PartitionStore, StoreError};

/// A sweep reads the whole store, so it runs only this often in a window. Until then an expired identity
/// takes up room, but decides nothing.
const SWEEPS_PER_WINDOW: u32 = 8;
const SWEEP_STEP_RECORDS: usize = 1000;

pub(crate) struct Partition {
    id: i32,
    pub store: PartitionStore,
    /// As last committed.
    pub progress: Progress,
    /// Records stay here until their transaction commits, so an abort needs no seek.
    pub pending: Vec<RawRecord>,
    reading: Reading,
    /// The last key that a sweep under way has dealt with.
    sweep: Option<Vec<u8>>,
}

#[derive(PartialEq)]
enum Reading {
    MustSeek,
    JustSought,
    Flowing,
}

/// A batch, and how far it took the sweep.
pub(crate) struct Prepared {
    pub folded: Folded,
    progress: Progress,
    pub size: usize,
    sweep: Option<Vec<u8>>,
}

impl Partition {
    pub(crate) fn new(id: i32, Restored { store, progress }: Restored) -> Self {
        Self { id, store, progress, pending: Vec::new(), reading: Reading::MustSeek, sweep: None }
    }

    fn expected_offset(&self) -> i64 {
        self.pending.last().map_or(self.progress.next_offset, |last| last.offset + 1)
    }

    /// A seek fails for a moment after an assignment, so it is tried until it works.
    pub(crate) fn seek_if_needed(&mut self, group: &Group) {
        if self.reading == Reading::MustSeek && group.read_from(self.id, self.expected_offset()).is_ok() {
            self.reading = Reading::JustSought;
        }
    }

    /// Takes only the next record in line, wherever the consumer thinks it is. A gap is believed only
    /// straight after a seek.
    pub(crate) fn offer(&mut self, record: RawRecord) {
        let expected = self.expected_offset();
        if record.offset == expected || record.offset > expected && self.reading == Reading::JustSought {
            self.pending.push(record);
            if self.reading == Reading::JustSought {
                self.reading = Reading::Flowing;
            }
        } else if record.offset > expected {
            self.reading = Reading::MustSeek;
        }
    }

    /// Drops a record for which there is no room. It will be fetched again.
    pub(crate) fn decline(&mut self) {
        self.reading = Reading::MustSeek;
    }

    pub(crate) fn has_work(&self, rules: Rules) -> bool {
        !self.pending.is_empty() || self.sweep.is_some() || self.is_sweep_due(rules)
    }

    fn is_sweep_due(&self, rules: Rules) -> bool {
        self.progress.clock.since(self.progress.swept_at) > rules.window / SWEEPS_PER_WINDOW
    }

    /// Folds pending records until the batch holds about `budget` bytes, and takes a step of any sweep.
    pub(crate) fn prepare(&mut self, rules: Rules, budget: usize) -> Result<Prepared, StoreError> {
        if self.sweep.is_none() && self.is_sweep_due(rules) {
            // A sweep reads only what is on disk.
            self.store.flush()?;
            self.sweep = Some(Vec::new());
        }
        let mut batch = Batch::new(rules, &self.store, self.id, self.progress.cursor());
        batch.reserve(self.pending.len(), self.pending.iter().map(RawRecord::size).sum());
        for record in &self.pending {
            batch.add(record.offset, record.delivery())?;
            if batch.size() > budget {
                break;
            }
        }
        let mut steps = 0..SWEEP_STEP_RECORDS;
        let expire = |key: &[u8], value: &[u8]| {
            batch.expire(key, value)?;
            Ok(steps.next().is_some() && batch.size() <= 2 * budget)
        };
        let sweep = self.sweep.as_deref().map(|after| self.store.scan(after, expire)).transpose()?;

        let (size, folded) = (batch.size(), batch.finish());
        let mut progress =
            Progress { next_offset: folded.cursor.next_offset, clock: folded.cursor.clock, ..self.progress };
        let is_first_batch = self.progress.clock == Timestamp(0);
        if sweep == Some(None) || is_first_batch {
            progress.swept_at = progress.clock;
        }
        Ok(Prepared { folded, progress, size, sweep: sweep.flatten() })
    }

    pub(crate) fn work<'a>(&'a self, batch: &'a Prepared) -> Work<'a> {
        let last_progress_at = self.store.checkpoint().map(|checkpoint| checkpoint.offset);
        Work { folded: &batch.folded, progress: &batch.progress, records: &self.pending, last_progress_at }
    }

    /// `offset` is where the changelog holds the batch's progress record.
    pub(crate) fn committed(&mut self, Prepared { folded, progress, sweep, .. }: Prepared, offset: i64) {
        let done = self.pending.partition_point(|record| record.offset < progress.next_offset);
        self.pending.drain(..done);
        (self.progress, self.sweep) = (progress, sweep);
        folded.changes.into_iter().for_each(|change| self.store.put(change));
        self.store.advance(Checkpoint { progress: self.progress, offset });
    }
}
