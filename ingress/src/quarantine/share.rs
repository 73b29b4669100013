//! Each source's share of the quarantine, so that a flood on one takes nothing from another.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::metrics::{QuarantineMetrics, Quarantined};

/// One source's requests that wait in memory to be written.
const QUEUE_BYTES: usize = 4 << 20;
/// A request that takes more room is large. Compressed, it may have cost its sender next to nothing, so large ones
/// never get the last of the disk or of the queue.
const ORDINARY_BYTES: u64 = 16 << 10;
const QUEUE_BYTES_FOR_ORDINARY: usize = 512 << 10;

pub(super) struct Shares {
    max_bytes: u64,
    by_source: Mutex<HashMap<String, Arc<Share>>>,
}

pub(super) struct Share {
    /// It has a permit for each byte.
    queue: Arc<Semaphore>,
    source: String,
    max_bytes: u64,
    /// Its gauges are the one count of what is on disk. Only the worker changes them.
    metrics: QuarantineMetrics,
    has_warned: AtomicBool,
}

impl Shares {
    pub(super) fn new(max_bytes: u64) -> Self {
        Self { max_bytes, by_source: Mutex::default() }
    }

    pub(super) fn of(&self, source: &str) -> Arc<Share> {
        let mut shares = self.by_source.lock().expect("no panic while locked");
        if let Some(share) = shares.get(source) {
            return share.clone();
        }
        let share = Arc::new(Share {
            queue: Arc::new(Semaphore::new(QUEUE_BYTES)),
            source: source.to_owned(),
            max_bytes: self.max_bytes,
            metrics: QuarantineMetrics::new(source),
            has_warned: AtomicBool::new(false),
        });
        shares.insert(source.to_owned(), share.clone());
        share
    }

    /// `found` has each source's number of files and their room. A source that it lacks has none.
    pub(super) fn recount(&self, found: &HashMap<String, (u64, u64)>) {
        found.keys().for_each(|source| drop(self.of(source)));
        for (source, share) in &*self.by_source.lock().expect("no panic while locked") {
            let (files, room) = found.get(source).copied().unwrap_or_default();
            share.metrics.records.set(files as i64);
            share.metrics.bytes.set(room as i64);
            share.has_warned.store(false, Ordering::Relaxed);
        }
    }
}

impl Share {
    /// Counts the request as dropped if there is no room. It is always the new one that goes: a flood can then
    /// push nothing out, and writes nothing more.
    pub(super) fn admits(&self, room: u64) -> bool {
        let is_large = room > ORDINARY_BYTES;
        let limit = if is_large { self.max_bytes / 2 } else { self.max_bytes };
        let fits = self.metrics.bytes.get() as u64 + room <= limit;
        if !fits {
            self.count(Quarantined::Full);
            if !self.has_warned.swap(true, Ordering::Relaxed) {
                let which = if is_large { "large" } else { "further" };
                tracing::warn!(
                    source = self.source,
                    "the quarantine is full, so {which} refused requests are not kept; see `hookfold quarantine`"
                );
            }
        }
        fits
    }

    /// The request's place in the queue. Counts it as dropped if there is none.
    pub(super) fn enqueue(&self, room: u64) -> Option<OwnedSemaphorePermit> {
        let to_spare = if room > ORDINARY_BYTES { QUEUE_BYTES_FOR_ORDINARY } else { 0 };
        let Ok(mut place) = self.queue.clone().try_acquire_many_owned(room as u32 + to_spare as u32) else {
            self.count(Quarantined::Busy);
            return None;
        };
        drop(place.split(to_spare));
        Some(place)
    }

    pub(super) fn added(&self, room: u64) {
        self.metrics.records.inc();
        self.metrics.bytes.add(room as i64);
        self.count(Quarantined::Held);
    }

    pub(super) fn removed(&self, room: u64, outcome: Quarantined) {
        self.count(outcome);
        // A file that an operator put there may not have been counted yet.
        self.metrics.records.set((self.metrics.records.get() - 1).max(0));
        self.metrics.bytes.set((self.metrics.bytes.get() - room as i64).max(0));
    }

    pub(super) fn count(&self, outcome: Quarantined) {
        self.metrics.outcome(outcome).inc();
    }
}
