//! Each source's quota of the quarantine, so that a flood on one source takes nothing from another.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::metrics::{QuarantineMetrics, Quarantined};

/// How many bytes of one source's requests may wait in memory to be written.
const QUEUE_BYTES: usize = 4 << 20;
/// A request of more than this size is large. It may have come compressed, and cost its sender next to nothing. So
/// large requests never get the last of the disk or of the queue.
const ORDINARY_BYTES: u64 = 16 << 10;
const QUEUE_BYTES_FOR_ORDINARY: usize = 512 << 10;

pub(super) struct Quotas {
    max_bytes: u64,
    by_source: Mutex<HashMap<String, Arc<Quota>>>,
}

pub(super) struct Quota {
    /// It has a permit for each byte.
    queue: Arc<Semaphore>,
    source: String,
    max_bytes: u64,
    /// These gauges are the only count of what is on disk. Only the worker changes them.
    metrics: QuarantineMetrics,
    has_warned: AtomicBool,
}

impl Quotas {
    pub(super) fn new(max_bytes: u64) -> Self {
        Self { max_bytes, by_source: Mutex::default() }
    }

    pub(super) fn of(&self, source: &str) -> Arc<Quota> {
        let mut quotas = self.by_source.lock().expect("no panic while locked");
        if let Some(quota) = quotas.get(source) {
            return quota.clone();
        }
        let quota = Arc::new(Quota {
            queue: Arc::new(Semaphore::new(QUEUE_BYTES)),
            source: source.to_owned(),
            max_bytes: self.max_bytes,
            metrics: QuarantineMetrics::new(source),
            has_warned: AtomicBool::new(false),
        });
        quotas.insert(source.to_owned(), quota.clone());
        quota
    }

    /// `found` has each source's number of files and their size on disk. A source that is not in it has no files.
    pub(super) fn recount(&self, found: &HashMap<String, (u64, u64)>) {
        found.keys().for_each(|source| drop(self.of(source)));
        for (source, quota) in &*self.by_source.lock().expect("no panic while locked") {
            let (files, size) = found.get(source).copied().unwrap_or_default();
            quota.metrics.records.set(files as i64);
            quota.metrics.bytes.set(size as i64);
            quota.has_warned.store(false, Ordering::Relaxed);
        }
    }
}

impl Quota {
    /// Counts the request as dropped if there is no room. The new request is always the one that is dropped, so
    /// a flood can push nothing out, and causes no more writes.
    pub(super) fn admits(&self, size: u64) -> bool {
        let is_large = size > ORDINARY_BYTES;
        let limit = if is_large { self.max_bytes / 2 } else { self.max_bytes };
        let fits = self.metrics.bytes.get() as u64 + size <= limit;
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

    /// Reserves the request's place in the queue. If there is no place, it counts the request as dropped.
    pub(super) fn enqueue(&self, size: u64) -> Option<OwnedSemaphorePermit> {
        let to_spare = if size > ORDINARY_BYTES { QUEUE_BYTES_FOR_ORDINARY } else { 0 };
        let Ok(mut place) = self.queue.clone().try_acquire_many_owned(size as u32 + to_spare as u32) else {
            self.count(Quarantined::Busy);
            return None;
        };
        drop(place.split(to_spare));
        Some(place)
    }

    pub(super) fn added(&self, size: u64) {
        self.metrics.records.inc();
        self.metrics.bytes.add(size as i64);
        self.count(Quarantined::Held);
    }

    pub(super) fn removed(&self, size: u64, outcome: Quarantined) {
        self.count(outcome);
        // A file that an operator put there may not have been counted yet.
        self.metrics.records.set((self.metrics.records.get() - 1).max(0));
        self.metrics.bytes.set((self.metrics.bytes.get() - size as i64).max(0));
    }

    pub(super) fn count(&self, outcome: Quarantined) {
        self.metrics.outcome(outcome).inc();
    }
}
