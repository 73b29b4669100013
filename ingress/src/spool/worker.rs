//! The thread that owns the spool's file. It writes all waiting appends with one fsync, and monitors the disk.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};

use super::file::SpoolFile;
use crate::SpoolSettings;
use crate::metrics::METRICS;

/// Removing an entry needs disk space too. A ballast file of this size is deleted when a removal fails, to free some.
const BALLAST_BYTES: u64 = 8 << 20;
const DISK_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// With less than this free, the next webhook may not fit.
const LOW_DISK_BYTES: u64 = 2 << 20;
const MIN_TEST_WRITE_BYTES: usize = 4096;

/// A command that fails is dropped, so its sender sees the reply channel close.
pub(super) enum Command {
    Append(Vec<u8>, oneshot::Sender<()>),
    /// Removes the entries that Kafka has taken, and reads on from a sequence number.
    RemoveAndRead {
        delivered: Vec<u64>,
        from: u64,
        reply: oneshot::Sender<Vec<(u64, Vec<u8>)>>,
    },
}

pub(super) struct Worker {
    /// `Err` says why the spool cannot take a webhook now.
    pub writability: watch::Sender<Result<(), String>>,
    settings: SpoolSettings,
    /// `None` after an error, such as a full disk, since redb must then be opened afresh.
    file: Option<SpoolFile>,
    /// The latest error. It is cleared once a test write as large as the failed write has succeeded.
    failure: Option<DiskFailure>,
}

struct DiskFailure {
    cause: String,
    bytes: usize,
}

impl Worker {
    pub(super) fn open(settings: &SpoolSettings) -> Result<Self, redb::Error> {
        let file = Some(SpoolFile::open(settings)?);
        let mut worker =
            Self { writability: watch::Sender::new(Ok(())), settings: settings.clone(), file, failure: None };
        worker.check_disk();
        worker.update_status();
        Ok(worker)
    }

    pub(super) fn run(mut self, inbox: &mpsc::Receiver<Command>) {
        let mut checked_at = Instant::now();
        loop {
            match inbox.recv_timeout(DISK_CHECK_INTERVAL) {
                Ok(first) => self.serve(std::iter::once(first).chain(inbox.try_iter()).collect()),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if checked_at.elapsed() >= DISK_CHECK_INTERVAL {
                self.check_disk();
                self.purge_removed();
                checked_at = Instant::now();
            }
            self.update_status();
        }
    }

    fn serve(&mut self, commands: Vec<Command>) {
        let mut entries = Vec::new();
        let mut waiting = Vec::new();
        for command in commands {
            match command {
                Command::Append(entry, synced) => {
                    entries.push(entry);
                    waiting.push(synced);
                }
                Command::RemoveAndRead { delivered, from, reply } => {
                    match self.with_file(0, |file| file.remove(&delivered).and_then(|()| file.read(from))) {
                        Some(found) => _ = reply.send(found),
                        None => _ = std::fs::remove_file(self.ballast()),
                    }
                }
            }
        }
        let Some(largest) = entries.iter().map(Vec::len).max() else { return };
        let taken = self.with_file(largest, |file| file.append(&entries)).unwrap_or(0);
        // Update readiness before replying, so that a sender never sees a status older than its reply.
        self.update_status();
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
        self.failure = Some(DiskFailure { cause, bytes });
        None
    }

    /// An ingress that is not ready gets no traffic, so it must find out by itself when the disk has room.
    fn check_disk(&mut self) {
        let free = rustix::fs::statvfs(&self.settings.dir).map_or(0, |disk| {
            METRICS.spool_disk_size.set((disk.f_blocks * disk.f_frsize) as i64);
            disk.f_bavail * disk.f_frsize
        });
        METRICS.spool_disk_free.set(free as i64);
        if self.failure.is_some() || free < LOW_DISK_BYTES {
            let bytes = self.failure.as_ref().map_or(0, |failure| failure.bytes).max(MIN_TEST_WRITE_BYTES);
            if self.with_file(bytes, |file| file.test_write(bytes)).is_some() && self.failure.take().is_some()
            {
                tracing::info!("the spool can be written to again");
            }
        } else if free > 2 * BALLAST_BYTES && !self.ballast().exists() {
            _ = std::fs::write(self.ballast(), vec![1; BALLAST_BYTES as usize]);
        }
    }

    /// Does nothing while the disk is failing or nearly full, when the old file's free pages may be the only room left.
    fn purge_removed(&mut self) {
        if self.failure.is_none() && METRICS.spool_disk_free.get() as u64 > BALLAST_BYTES {
            let settings = self.settings.clone();
            self.with_file(0, |file| file.purge_removed(&settings));
        }
    }

    fn ballast(&self) -> PathBuf {
        self.settings.dir.join("ballast")
    }

    fn update_status(&self) {
        let writability = match (&self.failure, &self.file) {
            (Some(failure), _) => Err(failure.cause.clone()),
            (None, Some(file)) if file.has_room() => Ok(()),
            (None, _) => Err("the spool is full; raise ingress.spool.max_size".to_owned()),
        };
        _ = self.writability.send_replace(writability);
    }
}
