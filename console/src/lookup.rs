//! What the API and the pages both ask: of the index, and of Kafka by offset.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use hookfold_operations::{Cluster, Fetcher, Found, State, Timeline};

use crate::error::{Error, Result};
use crate::index::Index;
use crate::settings::Settings;
use crate::status::Status;

/// The most deliveries of one key that a history goes back.
const HISTORY_LIMIT: usize = 10_000;
/// Enough for the latest state and delivery.
const SUMMARY_LIMIT: usize = 100;

pub(crate) struct Lookup {
    pub settings: Settings,
    pub status: Arc<Status>,
    file: PathBuf,
    cluster: OnceLock<Cluster>,
    /// Made when it is first needed, and again after it fails.
    fetcher: Mutex<Option<Fetcher>>,
}

impl Lookup {
    pub(crate) fn new(settings: Settings, file: PathBuf, status: Arc<Status>) -> Self {
        Self { settings, status, file, cluster: OnceLock::new(), fetcher: Mutex::default() }
    }

    pub(crate) fn connect(
        &self,
        connect: impl Fn() -> std::result::Result<Cluster, hookfold_operations::Error>,
    ) -> Result<&Cluster> {
        match self.cluster.get() {
            Some(cluster) => Ok(cluster),
            None => Ok(connect().map(|cluster| self.cluster.get_or_init(|| cluster))?),
        }
    }

    pub(crate) fn index(&self) -> Result<Index> {
        Index::open(&self.file)
    }

    /// Reads from Kafka, one request at a time.
    pub(crate) fn fetch<T>(
        &self,
        read: impl FnOnce(&mut Fetcher) -> std::result::Result<T, hookfold_operations::Error>,
    ) -> Result<T> {
        let cluster = self.cluster.get().ok_or(Error::NotConnected)?;
        let mut kept = self.fetcher.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let mut fetcher = kept.take().map_or_else(|| Fetcher::new(cluster), Ok)?;
        let value = read(&mut fetcher)?;
        *kept = Some(fetcher);
        Ok(value)
    }

    /// The key's timeline, and whether it goes back to the first delivery.
    pub(crate) fn timeline(&self, index: &Index, key: &str) -> Result<(Timeline, bool)> {
        let (timeline, is_all) = index.timeline(key, HISTORY_LIMIT)?;
        let has_its_start = self.status.freshness().kept_since.is_none()
            || timeline.steps.iter().any(|step| step.revision() == Some(1));
        Ok((timeline, is_all && has_its_start))
    }

    /// `None` if the key has no state.
    pub(crate) fn state(&self, key: &str, timeline: &Timeline, is_revealed: bool) -> Result<Option<State>> {
        let Some(latest) = timeline.revisions.last() else { return Ok(None) };
        let state = self.fetch(|fetcher| fetcher.state(key, latest))?.ok_or(Error::Superseded)?;
        Ok(Some(if is_revealed { state } else { state.without_personal_details() }))
    }
}

pub(crate) fn summarise(index: &Index, keys: Vec<String>) -> Result<Vec<Found>> {
    let found = |key: String| Ok(Found::of(&index.timeline(&key, SUMMARY_LIMIT)?.0, key));
    keys.into_iter().map(found).collect()
}
