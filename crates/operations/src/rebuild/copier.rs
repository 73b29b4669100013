//! Copies one prefix's raw topic to another's. Each record is copied once, however often this runs and wherever it
//! was interrupted.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::ops::Range;
use std::sync::atomic::AtomicBool;

use hookfold_kafka::{Scan, Settings, Topic, Writer, position_of, with_header};
use hookfold_providers::Catalogue;
use hookfold_schemas::Timestamp;
use hookfold_state::scans;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset};

use super::copied_record::{CopiedRecord, origin_of};
use crate::erasure::deleted_users::DeletedUsers;
use crate::erasure::erase::Erasure;
use crate::error::{Error, Result};
use crate::headers::ORIGIN_HEADER;
use crate::progress::{OnProgress, Stage, each_record, unless_stopped};

/// All partitions are read at once, so each gets small buffers.
const SMALL_FETCHES: [(&str, &str); 4] = [
    ("fetch.wait.max.ms", "10"),
    ("fetch.queue.backoff.ms", "1"),
    ("max.partition.fetch.bytes", "65536"),
    ("queued.max.messages.kbytes", "256"),
];

pub(super) struct Copier {
    from: Settings,
    to: Settings,
    catalogue: Catalogue,
    /// One scan for each partition of `from`. It is empty after `release_scans`.
    scans: Vec<Scan>,
    writer: Writer,
    /// The last offset that an earlier run copied, for each pair of an old and a new partition.
    pub copied_before: HashMap<(i32, i32), i64>,
    pub deleted_users: DeletedUsers,
    /// Whether to go on past records that retention has removed.
    pub accepts_loss: bool,
    /// Whether the copier has gone past such records.
    pub has_met_loss: bool,
    pub is_wanted: fn(&BorrowedMessage) -> bool,
}

impl Copier {
    /// Looks for an earlier run's copies in `to`, from the offsets `unseen` on.
    pub(super) fn new(
        (from, to): (&Settings, &Settings),
        catalogue: &Catalogue,
        unseen: &[i64],
        progress: OnProgress,
    ) -> Result<Self> {
        let starts = (0..).zip(unseen.iter().copied().map(Offset::Offset));
        let mut copied_before = HashMap::new();
        each_record(scans::open(to, Topic::Raw, starts)?, Topic::Raw, progress, |record| {
            if let Some(origin) = origin_of(record, &from.prefix) {
                copied_before.insert((origin.partition, record.partition()), origin.offset);
            }
            Ok(())
        })?;
        Ok(Self {
            from: from.clone(),
            to: to.clone(),
            catalogue: catalogue.clone(),
            scans: Vec::new(),
            writer: Writer::new(to, Topic::Raw)?,
            copied_before,
            deleted_users: DeletedUsers::default(),
            accepts_loss: false,
            has_met_loss: false,
            is_wanted: |_| true,
        })
    }

    /// Copies each partition's offsets from `starts` to `ends`, and says how many records that was.
    ///
    /// The partitions are interleaved by time of receipt. Otherwise a new partition's clock could run far ahead
    /// between an event and its retry. The event's identity would then expire, and the retry would count again.
    pub(super) fn copy(
        &mut self,
        starts: &[i64],
        ends: &[i64],
        stop: &AtomicBool,
        progress: OnProgress,
    ) -> Result<u64> {
        let mut left: Vec<_> = starts.iter().zip(ends).map(|(start, end)| *start..*end).collect();
        let total = remaining(&left);
        while self.scans.len() < left.len() {
            self.scans.push(scans::idle(&self.from, self.from.consumer(&SMALL_FETCHES))?);
        }
        self.find_deletions(left.clone(), stop, progress)?;

        let mut heads = Vec::new();
        let mut order = BinaryHeap::new();
        let mut copied = 0;
        for (index, left) in left.iter_mut().enumerate() {
            self.open(index, left)?;
            heads.push(self.read(index, left)?);
            order.extend(heads[index].as_ref().map(|head| Reverse((head.received_at, index))));
        }
        while let Some(Reverse((_, index))) = order.pop() {
            unless_stopped(stop)?;
            let next = self.read(index, &mut left[index])?;
            order.extend(next.as_ref().map(|head| Reverse((head.received_at, index))));
            let head = std::mem::replace(&mut heads[index], next).expect("it had a place in the order");
            copied += u64::from(self.send(head)?);
            progress(Stage::Copying.with_remaining(remaining(&left), total));
        }
        self.confirm()?;
        Ok(copied)
    }

    /// Frees the scans' memory until the next copy.
    pub(super) fn release_scans(&mut self) {
        self.scans.clear();
    }

    /// A deletion comes after the bodies that it erases, so deletions are found in a pass of their own.
    fn find_deletions(
        &mut self,
        mut left: Vec<Range<i64>>,
        stop: &AtomicBool,
        progress: OnProgress,
    ) -> Result<()> {
        let total = remaining(&left);
        for index in 0..left.len() {
            self.open(index, &left[index])?;
            while !left[index].is_empty()
                && let Some(record) = self.scans[index].next_record()?
            {
                unless_stopped(stop)?;
                self.deleted_users.add_from_raw(&record, &self.catalogue);
                left[index].start = record.offset() + 1;
                progress(Stage::Reading(Topic::Raw).with_remaining(remaining(&left), total));
            }
            self.scans[index].close();
        }
        Ok(())
    }

    fn open(&mut self, index: usize, left: &Range<i64>) -> Result<()> {
        let start = (!left.is_empty()).then_some((index as i32, Offset::Offset(left.start)));
        Ok(self.scans[index].open(Topic::Raw, start)?)
    }

    /// The partition's next record that is wanted.
    fn read(&mut self, index: usize, left: &mut Range<i64>) -> Result<Option<CopiedRecord>> {
        let scan = &mut self.scans[index];
        let partition = index as i32;
        while !left.is_empty() {
            let record = scan.next_record()?.filter(|record| record.offset() < left.end);
            let found = record.as_ref().map_or(left.end, Message::offset);
            let wanted = record.filter(self.is_wanted);
            let copy = wanted
                .map(|it| CopiedRecord::of(&it, position_of(&it), &self.catalogue, &self.deleted_users));
            if found > left.start && scan.watermarks().of(Topic::Raw, partition)?.start > left.start {
                if !self.accepts_loss {
                    return Err(Error::Overtaken { topic: self.from.topic(Topic::Raw), partition });
                }
                self.has_met_loss = true;
            }
            left.start = left.end.min(found + 1);
            if copy.is_some() {
                return Ok(copy);
            }
        }
        scan.close();
        Ok(None)
    }

    /// Returns false if an earlier run has already sent the copy. The copies from one old partition must be sent in
    /// the order of their original offsets.
    pub(super) fn send(&mut self, copy: CopiedRecord) -> Result<bool> {
        let CopiedRecord { origin, received_at, key, headers, body, erasure } = copy;
        if let Some(erasure) = erasure.filter(|erasure| !self.deleted_users.contains(&erasure.key())) {
            self.erase(&erasure, received_at)?;
        }
        let partitions = (origin.partition, self.to.partition_of(key.as_bytes()));
        if self.copied_before.get(&partitions) >= Some(&origin.offset) {
            return Ok(false);
        }
        let mark = format!("{} {origin}", self.from.prefix);
        self.writer.send(&key, with_header(headers, (ORIGIN_HEADER, mark.as_bytes())), &body)?;
        self.writer.confirm_if_due()?;
        Ok(true)
    }

    /// The erasure is marked as a copy, so that a cut-over does not take it for a new webhook.
    pub(super) fn erase(&mut self, erasure: &Erasure, at: Timestamp) -> Result<()> {
        self.deleted_users.add(&erasure.key(), false);
        erasure.send(&mut self.writer, at, Some((ORIGIN_HEADER, self.from.prefix.as_bytes())))?;
        Ok(self.writer.confirm_if_due()?)
    }

    pub(super) fn confirm(&mut self) -> Result<()> {
        self.writer.confirm()?;
        Ok(())
    }
}

fn remaining(left: &[Range<i64>]) -> u64 {
    left.iter().map(|range| (range.end - range.start).max(0) as u64).sum()
}
