//! The folder in which a rebuild keeps its local store and its snapshots.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

use hookfold_kafka::Settings;
use hookfold_state::Snapshot;
use tempfile::TempDir;

use crate::error::{Error, Result};
use crate::progress::{OnProgress, Stage};

/// A snapshot is read in the order of its keys, so it gains little from a cache.
const SNAPSHOT_MEMORY: usize = 16 << 20;

pub(super) struct Workspace {
    pub dir: PathBuf,
    _temporary: Option<TempDir>,
}

/// A snapshot's files hold personal details, so they are deleted when this is dropped.
pub(super) struct SnapshotOnDisk {
    pub snapshot: Snapshot,
    _files: TempDir,
}

impl Workspace {
    pub(super) fn new(dir: Option<&Path>) -> Result<Self> {
        if let Some(dir) = dir {
            return Ok(Self { dir: dir.to_owned(), _temporary: None });
        }
        let temporary = tempfile::Builder::new().prefix("hookfold-rebuild-").tempdir();
        let temporary = temporary.map_err(Error::NoStateDir)?;
        Ok(Self { dir: temporary.path().to_owned(), _temporary: Some(temporary) })
    }

    /// Removes the snapshots that a killed run has left. The caller must hold the folder's lock.
    pub(super) fn clear_snapshots(&self) {
        _ = fs::remove_dir_all(self.snapshots());
    }

    pub(super) fn snapshot(
        &self,
        kafka: &Settings,
        stop: &AtomicBool,
        progress: OnProgress,
    ) -> Result<SnapshotOnDisk> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(self.snapshots());
        let files = made.and_then(|()| tempfile::tempdir_in(self.snapshots())).map_err(Error::NoStateDir)?;
        let mut current = None;
        let mut total = 0;
        let snapshot =
            Snapshot::take(kafka, (files.path(), SNAPSHOT_MEMORY), stop, &mut |partition, remaining| {
                if current.replace(partition) != Some(partition) {
                    total = remaining as u64;
                }
                progress(Stage::Snapshotting(partition).with_remaining(remaining as u64, total));
            })?;
        Ok(SnapshotOnDisk { snapshot, _files: files })
    }

    fn snapshots(&self) -> PathBuf {
        self.dir.join("snapshots")
    }
}
