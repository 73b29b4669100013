//! The quarantine's rules: what is kept, for how long, and what may go to Kafka. Its calls block, and take the time.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use hookfold_kafka::raw_headers;
use hookfold_providers::Source;
use hookfold_schemas::Timestamp;
use hookfold_state::quarantine::RefusedRequest;
use hookfold_state::quarantine::{QuarantineFile, QuarantineFolder, disk_usage};
use rdkafka::message::OwnedHeaders;

use super::disk::check_free_space;
use super::quota::Quotas;
use crate::metrics::Quarantined;
use crate::settings::{QuarantineSettings, SpoolSettings};

const BATCH_REQUESTS: usize = 500;
const BATCH_BYTES: usize = 4 << 20;

/// The raw record of a request that has just verified.
pub(super) struct VerifiedRecord {
    pub file: QuarantineFile,
    pub key: String,
    pub headers: OwnedHeaders,
    pub body: Vec<u8>,
}

pub(super) struct QuarantineStore {
    pub quotas: Arc<Quotas>,
    settings: QuarantineSettings,
    spool: Option<SpoolSettings>,
    folder: QuarantineFolder,
    _claim: File,
    sources: HashMap<String, Source>,
    next_serial: u64,
    /// The files that have not been verified with the present sources yet, newest first.
    unverified: Vec<QuarantineFile>,
    /// The files that have passed, and that Kafka has not confirmed yet.
    due: BTreeSet<QuarantineFile>,
    /// The next batch begins after this file and wraps around, so that a request that Kafka refuses holds up no other.
    last_sent: Option<QuarantineFile>,
}

impl QuarantineStore {
    pub(super) fn open(settings: &QuarantineSettings, spool: Option<&SpoolSettings>) -> io::Result<Self> {
        let folder = QuarantineFolder(settings.dir.clone());
        let store = Self {
            quotas: Arc::new(Quotas::new(settings.max_bytes)),
            settings: settings.clone(),
            spool: spool.cloned(),
            _claim: folder.claim()?,
            folder,
            sources: HashMap::new(),
            next_serial: 0,
            unverified: Vec::new(),
            due: BTreeSet::new(),
            last_sent: None,
        };
        // A disk that is too small is reported at once, and not only on the day that it is needed.
        store.or_log(check_free_space(&settings.dir, 0, spool));
        Ok(store)
    }

    pub(super) fn hold(&mut self, source: &str, received_at: Timestamp, bytes: &[u8], now: Timestamp) {
        let quota = self.quotas.of(source);
        let size = disk_usage(bytes.len() as u64);
        if !quota.admits(size) {
            return;
        }
        let file = QuarantineFile {
            received_at,
            serial: self.next_serial,
            source: source.to_owned(),
            has_passed: false,
        };
        self.next_serial += 1;
        let written = (self.folder.make())
            .and_then(|()| check_free_space(&self.settings.dir, size, self.spool.as_ref()))
            .and_then(|()| self.folder.write(&file, bytes));
        if self.or_log(written).is_none() {
            return quota.count(Quarantined::Disk);
        }
        quota.added(size);
        // It may have been refused by the secrets from before a reload.
        self.verify(file, now);
    }

    /// Everything that is held is then verified again, by `verify_next`.
    pub(super) fn replace_sources(&mut self, sources: Vec<Source>, now: Timestamp) {
        self.sources = sources.into_iter().map(|source| (source.name.clone(), source)).collect();
        self.unverified = self.expire_and_recount(now);
        self.unverified.reverse();
    }

    pub(super) fn is_verifying(&self) -> bool {
        !self.unverified.is_empty()
    }

    /// Says whether the request passed.
    pub(super) fn verify_next(&mut self, now: Timestamp) -> bool {
        self.unverified.pop().and_then(|file| self.verify(file, now)).is_some()
    }

    pub(super) fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Each request is verified again and its age is checked again, since it may have waited long for Kafka.
    pub(super) fn next_batch(&mut self, now: Timestamp) -> Vec<VerifiedRecord> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while batch.len() < BATCH_REQUESTS && bytes < BATCH_BYTES {
            let after = self.last_sent.take().map_or(Bound::Unbounded, Bound::Excluded);
            self.last_sent = self.due.range((after, Bound::Unbounded)).next().cloned();
            let Some(file) = self.last_sent.clone() else { break };
            if let Some(passed) = self.verify(file, now) {
                bytes += passed.body.len();
                batch.push(passed);
            }
        }
        batch
    }

    /// Call it once Kafka has the request. If the ingress dies first, the request is sent again, and the processor counts a duplicate.
    pub(super) fn delivered(&mut self, file: &QuarantineFile) {
        self.remove(file, Quarantined::Released);
    }

    /// Removes what is too old, counts the rest afresh, and returns it, oldest first.
    pub(super) fn expire_and_recount(&mut self, now: Timestamp) -> Vec<QuarantineFile> {
        let Some(mut files) = self.or_log(self.folder.make().and_then(|()| self.folder.list())) else {
            return Vec::new();
        };
        files.retain(|file| !self.expire(file, now));
        let mut found: HashMap<String, (u64, u64)> = HashMap::new();
        for file in &files {
            if let Some(size) = self.or_log(self.folder.disk_usage_of(file)).flatten() {
                let (count, total) = found.entry(file.source.clone()).or_default();
                *count += 1;
                *total += size;
            }
        }
        self.quotas.recount(&found);
        files
    }

    /// Verifies the request, and makes its file's name and `due` agree with the result.
    fn verify(&mut self, file: QuarantineFile, now: Timestamp) -> Option<VerifiedRecord> {
        if self.expire(&file, now) {
            return None;
        }
        // A file that cannot be read just now stays as it is.
        let bytes = self.or_log(self.folder.read(&file))?;
        self.due.remove(&file);
        let bytes = bytes?;
        let Some(request) = RefusedRequest::decode(&bytes) else {
            let file = file.path().display().to_string();
            tracing::warn!(
                file,
                "a quarantined request is damaged or of a later format; it is kept until it expires"
            );
            return None;
        };
        let verified = self.sources.get(&file.source).and_then(|source| request.verify(source).ok());
        let marked = QuarantineFile { has_passed: verified.is_some(), ..file.clone() };
        let is_marked = marked == file || self.or_log(self.folder.rename(&file, &marked)).is_some();
        let file = if is_marked { marked } else { file };
        let verified = verified?;
        self.due.insert(file.clone());
        let key = verified.key().to_owned();
        let headers = raw_headers(&verified.delivery());
        Some(VerifiedRecord { file, key, headers, body: request.body.to_vec() })
    }

    /// Removes the file if it is too old, and says whether it was.
    fn expire(&mut self, file: &QuarantineFile, now: Timestamp) -> bool {
        let QuarantineSettings { max_age, release_within, .. } = self.settings;
        if now.since(file.received_at) <= if file.has_passed { release_within } else { max_age } {
            return false;
        }
        let outcome = if file.has_passed { Quarantined::TooLate } else { Quarantined::Expired };
        if self.remove(file, outcome) && file.has_passed {
            tracing::error!(
                source = file.source,
                received_at = %file.received_at,
                "a quarantined webhook passed, but waited so long for Kafka that it could count twice, and is \
                 dropped; check its order with the provider"
            );
        }
        true
    }

    /// Says whether it was there to remove.
    fn remove(&mut self, file: &QuarantineFile, outcome: Quarantined) -> bool {
        self.due.remove(file);
        let size = self.or_log(self.folder.remove(file)).flatten();
        size.inspect(|size| self.quotas.of(&file.source).removed(*size, outcome)).is_some()
    }

    /// No error of the quarantine may stop the ingress, so it is only logged.
    fn or_log<T>(&self, result: io::Result<T>) -> Option<T> {
        let dir = self.settings.dir.display();
        result.inspect_err(|error| tracing::error!("cannot use the quarantine in {dir}: {error}")).ok()
    }
}
