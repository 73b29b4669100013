//! The thread that owns the spool's file. It writes all waiting appends with one fsync, and watches the disk.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};

use super::file::SpoolFile;
use crate::SpoolSettings;
use crate::metrics::METRICS;

/// Removing an entry takes disk too, so this much is held back until a drain fails for want of it.
const BALLAST_BYTES: u64 = 8 << 20;
const INSPECTION_INTERVAL: Duration = Duration::from_secs(2);
/// With less than this free, the next webhook may not fit.
const LOW_DISK_BYTES: u64 = 2 << 20;
const SMALLEST_TRIAL_BYTES: usize = 4096;

/// A request that fails is dropped, which tells its sender.
pub(super) enum Request {
    Append(Vec<u8>, oneshot::Sender<()>),
    /// Removes the entries that Kafka has taken, and reads on from a sequence number.
    Exchange {
        delivered: Vec<u64>,
        from: u64,
        reply: oneshot::Sender<Vec<(u64, Vec<u8>)>>,
    },
}

pub(super) struct Keeper {
    /// `Err` says why the spool cannot take a webhook now.
    pub writability: watch::Sender<Result<(), String>>,
    settings: SpoolSettings,
    /// `None` after an error, such as a full disk, since redb must then be opened afresh.
    file: Option<SpoolFile>,
    /// It stands until a write of its size has worked.
    failure: Option<Failure>,
}

struct Failure {
    cause: String,
    bytes: usize,
}

impl Keeper {
    pub(super) fn open(settings: &SpoolSettings) -> Result<Self, redb::Error> {
        let file = Some(SpoolFile::open(settings)?);
        let mut keeper =
            Self { writability: watch::Sender::new(Ok(())), settings: settings.clone(), file, failure: None };
        keeper.inspect_disk();
        keeper.announce();
        Ok(keeper)
    }

    pub(super) fn run(mut self, inbox: &Receiver<Request>) {
        let mut inspected_at = Instant::now();
        loop {
            match inbox.recv_timeout(INSPECTION_INTERVAL) {
                Ok(first) => self.serve(std::iter::once(first).chain(inbox.try_iter()).collect()),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if inspected_at.elapsed() >= INSPECTION_INTERVAL {
                self.inspect_disk();
                self.drop_remnants();
                inspected_at = Instant::now();
            }
            self.announce();
        }
    }

    fn serve(&mut self, requests: Vec<Request>) {
        let (mut entries, mut waiting) = (Vec::new(), Vec::new());
        for request in requests {
            match request {
                Request::Append(entry, synced) => {
                    entries.push(entry);
                    waiting.push(synced);
                }
                Request::Exchange { delivered, from, reply } => {
                    match self.with_file(0, |file| file.remove(&delivered).and_then(|()| file.read(from))) {
                        Some(found) => _ = reply.send(found),
                        None => _ = std::fs::remove_file(self.ballast()),
                    }
                }
            }
        }
        let Some(largest) = entries.iter().map(Vec::len).max() else { return };
        let taken = self.with_file(largest, |file| file.append(&entries)).unwrap_or(0);
        // Whoever gets an answer must find the readiness that goes with it.
        self.announce();
        for synced in waiting.into_iter().take(taken) {
            _ = synced.send(());
        }
    }

    /// `bytes` is the size of what `action` writes.
    fn with_file<T>(
        &mut self,
        bytes: usize,
        action: impl FnOnce(&mut SpoolFile) -> Result<T, redb::Error>,
    ) -> Option<T> {
        let attempt = || {
            let mut file = self.file.take().map_or_else(|| SpoolFile::open(&self.settings), Ok)?;
            let result = action(&mut file)?;
            self.file = Some(file);
            Ok::<_, redb::Error>(result)
        };
        // redb trusts its pages, and can panic on a damaged one.
        let cause = match catch_unwind(AssertUnwindSafe(attempt)) {
            Ok(Ok(result)) => return Some(result),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "its file is damaged".to_owned(),
        };
        METRICS.spool_errors.inc();
        let dir = self.settings.dir.display();
        let cause = format!("cannot use the spool in {dir}: {cause}; check its disk and its free space");
        tracing::error!("{cause}");
        let bytes = self.failure.as_ref().map_or(bytes, |failure| failure.bytes.max(bytes));
        self.failure = Some(Failure { cause, bytes });
        None
    }

    /// An ingress that is not ready gets no traffic, so it must find out by itself when the disk has room.
    fn inspect_disk(&mut self) {
        let free = rustix::fs::statvfs(&self.settings.dir).map_or(0, |disk| {
            METRICS.spool_disk_size.set((disk.f_blocks * disk.f_frsize) as i64);
            disk.f_bavail * disk.f_frsize
        });
        METRICS.spool_disk_free.set(free as i64);
        if self.failure.is_some() || free < LOW_DISK_BYTES {
            let bytes = self.failure.as_ref().map_or(0, |failure| failure.bytes).max(SMALLEST_TRIAL_BYTES);
            if self.with_file(bytes, |file| file.try_writing(bytes)).is_some()
                && self.failure.take().is_some()
            {
                tracing::info!("the spool can be written to again");
            }
        } else if free > 2 * BALLAST_BYTES && !self.ballast().exists() {
            _ = std::fs::write(self.ballast(), vec![1; BALLAST_BYTES as usize]);
        }
    }

    /// Not while the disk is in trouble, when the old file's free pages may be all the room that there is.
    fn drop_remnants(&mut self) {
        if self.failure.is_none() && METRICS.spool_disk_free.get() as u64 > BALLAST_BYTES {
            let settings = self.settings.clone();
            self.with_file(0, |file| file.drop_remnants(&settings));
        }
    }

    fn ballast(&self) -> PathBuf {
        self.settings.dir.join("ballast")
    }

    fn announce(&self) {
        let writability = match (&self.failure, &self.file) {
            (Some(failure), _) => Err(failure.cause.clone()),
            (None, Some(file)) if file.has_room() => Ok(()),
            (None, _) => Err("the spool is full; raise ingress.spool.max_size".to_owned()),
        };
        _ = self.writability.send_replace(writability);
    }
}
