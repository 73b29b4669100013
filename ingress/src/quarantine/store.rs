//! The quarantine's rules: what is kept, for how long, and what may go to Kafka. Its calls block, and take the time.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use hookfold_kafka::raw_headers;
use hookfold_providers::Source;
use hookfold_schemas::Timestamp;
use hookfold_state::quarantine::HeldRequest;
use hookfold_state::quarantine::{HeldFile, QuarantineFolder, room_for};
use rdkafka::message::OwnedHeaders;

use super::disk::check_room;
use super::share::Shares;
use crate::metrics::Quarantined;
use crate::settings::{QuarantineSettings, SpoolSettings};

const BATCH_REQUESTS: usize = 500;
const BATCH_BYTES: usize = 4 << 20;

/// The raw record of a request that has just verified.
pub(super) struct Passed {
    pub file: HeldFile,
    pub key: String,
    pub headers: OwnedHeaders,
    pub body: Vec<u8>,
}

pub(super) struct Store {
    pub shares: Arc<Shares>,
    settings: QuarantineSettings,
    spool: Option<SpoolSettings>,
    folder: QuarantineFolder,
    _claim: File,
    sources: HashMap<String, Source>,
    next_serial: u64,
    /// Yet to be verified with the present sources, newest first.
    unverified: Vec<HeldFile>,
    /// Verified, and not yet confirmed by Kafka.
    due: BTreeSet<HeldFile>,
    /// Batches go round and round from here, so that a request that Kafka refuses holds up no other.
    last_sent: Option<HeldFile>,
}

impl Store {
    pub(super) fn open(settings: &QuarantineSettings, spool: Option<&SpoolSettings>) -> io::Result<Self> {
        let folder = QuarantineFolder(settings.dir.clone());
        let store = Self {
            shares: Arc::new(Shares::new(settings.max_bytes)),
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
        // Now, and not only on the day that it is needed.
        store.or_log(check_room(&settings.dir, 0, spool));
        Ok(store)
    }

    pub(super) fn hold(&mut self, source: &str, received_at: Timestamp, bytes: &[u8], now: Timestamp) {
        let (share, room) = (self.shares.of(source), room_for(bytes.len() as u64));
        if !share.admits(room) {
            return;
        }
        let file =
            HeldFile { received_at, serial: self.next_serial, source: source.to_owned(), has_passed: false };
        self.next_serial += 1;
        let written = (self.folder.make())
            .and_then(|()| check_room(&self.settings.dir, room, self.spool.as_ref()))
            .and_then(|()| self.folder.write(&file, bytes));
        if self.or_log(written).is_none() {
            return share.count(Quarantined::Disk);
        }
        share.added(room);
        // It may have been refused by the secrets from before a reload.
        self.verify(file, now);
    }

    /// Everything that is held is then verified again, by `verify_next`.
    pub(super) fn replace_sources(&mut self, sources: Vec<Source>, now: Timestamp) {
        self.sources = sources.into_iter().map(|source| (source.name.clone(), source)).collect();
        self.unverified = self.tidy(now);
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

    /// Each is verified and its age checked once more, since it may have waited long for Kafka.
    pub(super) fn next_batch(&mut self, now: Timestamp) -> Vec<Passed> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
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

    /// Kafka has it. If the ingress dies before this, it is sent again, and the processor counts a duplicate.
    pub(super) fn delivered(&mut self, file: &HeldFile) {
        self.remove(file, Quarantined::Released);
    }

    /// Removes what is too old, counts the rest afresh, and returns it, oldest first.
    pub(super) fn tidy(&mut self, now: Timestamp) -> Vec<HeldFile> {
        let Some(mut files) = self.or_log(self.folder.make().and_then(|()| self.folder.list())) else {
            return Vec::new();
        };
        files.retain(|file| !self.expire(file, now));
        let mut found: HashMap<String, (u64, u64)> = HashMap::new();
        for file in &files {
            if let Some(room) = self.or_log(self.folder.room_of(file)).flatten() {
                let (count, total) = found.entry(file.source.clone()).or_default();
                (*count, *total) = (*count + 1, *total + room);
            }
        }
        self.shares.recount(&found);
        files
    }

    /// Makes the file's name and `due` agree with the verdict.
    fn verify(&mut self, file: HeldFile, now: Timestamp) -> Option<Passed> {
        if self.expire(&file, now) {
            return None;
        }
        // One that cannot be read just now stays as it is.
        let bytes = self.or_log(self.folder.read(&file))?;
        self.due.remove(&file);
        let bytes = bytes?;
        let Some(request) = HeldRequest::decode(&bytes) else {
            let file = file.path().display().to_string();
            tracing::warn!(
                file,
                "a quarantined request is damaged or of a later format; it is kept until it expires"
            );
            return None;
        };
        let verified = self.sources.get(&file.source).and_then(|source| request.verify(source).ok());
        let marked = HeldFile { has_passed: verified.is_some(), ..file.clone() };
        let is_marked = marked == file || self.or_log(self.folder.rename(&file, &marked)).is_some();
        let (file, verified) = (if is_marked { marked } else { file }, verified?);
        self.due.insert(file.clone());
        let (key, headers) = (verified.key().to_owned(), raw_headers(&verified.delivery()));
        Some(Passed { file, key, headers, body: request.body.to_vec() })
    }

    /// Removes the file if it is too old, and says whether it was.
    fn expire(&mut self, file: &HeldFile, now: Timestamp) -> bool {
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
    fn remove(&mut self, file: &HeldFile, outcome: Quarantined) -> bool {
        self.due.remove(file);
        let room = self.or_log(self.folder.remove(file)).flatten();
        room.inspect(|room| self.shares.of(&file.source).removed(*room, outcome)).is_some()
    }

    /// No trouble here may stop the ingress.
    fn or_log<T>(&self, result: io::Result<T>) -> Option<T> {
        let dir = self.settings.dir.display();
        result.inspect_err(|error| tracing::error!("cannot use the quarantine in {dir}: {error}")).ok()
    }
}
