//! The definitions in use, and the proof that they key each source as its earlier events were keyed.
//!
//! - No event is committed under a keying until Kafka has a note of it. A batch that meets a new one is dropped, and
//!   its partition's restore writes the note, off the transaction loop.
//! - A note is written only if the definition agrees with all of its source's earlier notes.
//! - A source's first note also waits for a `survey` of the changelog, which begins at start or reload.
//! - A source that disagrees is *held*: its events become dead letters, and the other sources go on.

pub(crate) mod changes;
pub(crate) mod notes;
mod survey;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use hookfold_fold::{KeyingStatus, NewKeying};
use hookfold_kafka::Settings;
use hookfold_providers::{Catalogue, Listing};
use hookfold_state::replays::KeyingNote;

use crate::metrics::METRICS;
use changes::{Changes, KeyingChanges, StateScan, against_notes, unnoted};
use notes::{KeyingError, KeyingHistory, write_note};
use survey::Survey;

#[derive(Clone)]
pub struct Definitions(Arc<Shared>);

struct Shared {
    /// Locked while Kafka is asked, so never by the transaction loop.
    known: Mutex<Known>,
    current: Mutex<Arc<Current>>,
    /// What each partition's restore must note.
    requested: Mutex<BTreeMap<i32, Vec<NewKeying>>>,
}

/// All that a batch needs.
pub(crate) struct Current {
    pub catalogue: Catalogue,
    pub keyings: KeyingStatus,
}

#[derive(Default)]
struct Known {
    catalogue: Catalogue,
    notes: KeyingHistory,
    /// Whether the notes have been read, or waiting for them would not help.
    is_read: bool,
    /// Of the sources that have no notes.
    surveys: BTreeMap<String, Survey>,
    /// Sources that are held for a reason that the notes do not show, until the next reload.
    refused: Changes,
}

impl Definitions {
    pub(crate) fn new(catalogue: Catalogue) -> Self {
        let known = Known { catalogue, ..Known::default() };
        let current = Mutex::new(known.judge().into());
        Self(Arc::new(Shared { known: Mutex::new(known), current, requested: Mutex::default() }))
    }

    pub(crate) fn current(&self) -> Arc<Current> {
        lock(&self.0.current).clone()
    }

    /// Takes new definitions, unless they would hold a source that is now flowing. `Err` says why not.
    pub fn reload(&self, kafka: &Settings, catalogue: Catalogue) -> Result<(), String> {
        // Kafka is asked without the lock, so that restores go on.
        let switched = switched_sources(&self.current().catalogue, &catalogue);
        let unsure = |source: &str, error: KeyingError| {
            format!("sources.{source}: cannot tell whether its provider may be switched: {error}")
        };
        let (read, mut to_scan) = (KeyingHistory::read(kafka), Vec::new());
        let has_notes = read.is_ok();
        match (read, switched.first()) {
            (Ok(notes), _) => {
                to_scan.extend(unnoted(&catalogue, &notes).filter(|(source, _)| switched.contains(source)));
                let mut known = lock(&self.0.known);
                known.notes = notes;
                self.publish(&known);
            }
            (Err(error), Some(source)) => return Err(unsure(source, error)),
            // What cannot be found out now is found before the first event under a new keying.
            (Err(error), None) => warn_unread(&catalogue, &error),
        }
        let scanned: Vec<_> = to_scan.iter().map(|(source, _)| source.clone()).collect();
        let mut scan = StateScan::new(to_scan);
        scan.resume(kafka, || false).map_err(|error| unsure(&scanned[0], error.into()))?;

        let mut known = lock(&self.0.known);
        let mut changes = scan.found.changes.clone();
        changes.extend(against_notes(&catalogue, &known.notes));
        let before = self.current();
        if let Some((source, change)) = changes.iter().find(|it| !before.keyings.held.contains_key(it.0)) {
            return Err(format!("sources.{source}: {change}"));
        }
        METRICS.declare_sources(catalogue.sources().map(|(source, _)| source));
        known.replace_catalogue(catalogue);
        let finished = Survey::finished(scan.found);
        known.surveys.extend(scanned.into_iter().map(|source| (source, finished.clone())));
        if has_notes {
            known.start_surveys(kafka);
        }
        lock(&self.0.requested).clear();
        self.publish(&known);
        Ok(())
    }

    /// Leaves these for the partition's next restore.
    pub(crate) fn request_notes(&self, partition: i32, new_keyings: Vec<NewKeying>) {
        lock(&self.0.requested).insert(partition, new_keyings);
    }

    /// Notes what the partition has met, or holds its source. After an error it is to be called again.
    pub(crate) fn write_requested_notes(&self, kafka: &Settings, partition: i32) -> Result<(), KeyingError> {
        let mut known = lock(&self.0.known);
        if !known.is_read {
            known.read_first(kafka)?;
            self.publish(&known);
        }
        let requested = lock(&self.0.requested).get(&partition).cloned().unwrap_or_default();
        for new_keying in &requested {
            if let Err(error) = known.note(kafka, new_keying) {
                let Some(why) = error.lasting() else { return Err(error) };
                known.refused.insert(new_keying.source.clone(), unguarded(&why));
            }
            self.publish(&known);
        }
        lock(&self.0.requested).remove(&partition);
        Ok(())
    }

    fn publish(&self, known: &Known) {
        let now = Arc::new(known.judge());
        let before = std::mem::replace(&mut *lock(&self.0.current), now.clone());
        for (source, why) in now.keyings.held.iter().filter(|it| before.keyings.held.get(it.0) != Some(it.1))
        {
            tracing::error!(source, "holding a source, whose events become dead letters: {why}");
        }
        METRICS.held_sources.set(now.keyings.held.len() as i64);
    }
}

impl Known {
    fn held(&self) -> Changes {
        self.refused.clone().into_iter().chain(against_notes(&self.catalogue, &self.notes)).collect()
    }

    fn judge(&self) -> Current {
        let keyings = |notes: &[KeyingNote]| notes.iter().map(|note| note.keying.clone()).collect();
        let noted = self.notes.0.iter().map(|(source, notes)| (source.clone(), keyings(notes))).collect();
        let keyings = KeyingStatus { held: self.held().into_iter().collect(), noted: Some(noted) };
        Current { catalogue: self.catalogue.clone(), keyings }
    }

    /// Even built-in providers wait for this, since a source may have had a definition before.
    fn read_first(&mut self, kafka: &Settings) -> Result<(), KeyingError> {
        match KeyingHistory::read_briefly(kafka) {
            Ok(notes) => {
                self.notes = notes;
                self.start_surveys(kafka);
            }
            Err(error) => {
                warn_unread(&self.catalogue, &error);
                if error.lasting().is_none() {
                    return Err(error);
                }
            }
        }
        self.is_read = true;
        Ok(())
    }

    /// A survey stays good while its source has the same providers. One that failed gets another try.
    fn replace_catalogue(&mut self, catalogue: Catalogue) {
        let names = |listing: &Listing| -> Vec<_> {
            listing.formerly.iter().chain([&listing.provider]).map(|it| it.name.clone()).collect()
        };
        self.surveys.retain(|source, survey| {
            self.catalogue.get(source).map(names) == catalogue.get(source).map(names)
                && survey.outcome().is_none_or(Result::is_ok)
        });
        (self.catalogue, self.refused) = (catalogue, Changes::new());
    }

    fn start_surveys(&mut self, kafka: &Settings) {
        self.surveys.retain(|source, _| self.notes.of(source).is_empty());
        let new = unnoted(&self.catalogue, &self.notes).filter(|it| !self.surveys.contains_key(&it.0));
        let new: Vec<_> = new.collect();
        if !new.is_empty() {
            let survey = Survey::start(kafka, new.clone());
            self.surveys.extend(new.into_iter().map(|(source, _)| (source, survey.clone())));
        }
    }

    /// Holds the source if its survey says so. It fails while that is under way.
    fn heed_survey(&mut self, source: &str) -> Result<(), KeyingError> {
        let Some(survey) = self.surveys.get(source) else { return Ok(()) };
        let why = match survey.outcome().ok_or_else(|| KeyingError::Surveying(source.to_owned()))? {
            Ok(found) => {
                if found.unknowable.contains(source) {
                    tracing::warn!(source, "{}", KeyingChanges::UNKNOWABLE);
                }
                found.changes.get(source).cloned()
            }
            Err(why) => Some(unguarded(why)),
        };
        self.refused.extend(why.map(|why| (source.to_owned(), why)));
        Ok(())
    }

    fn note(
        &mut self,
        kafka: &Settings,
        NewKeying { source, keying }: &NewKeying,
    ) -> Result<(), KeyingError> {
        let listing = self.catalogue.get(source).cloned();
        // A reload has overtaken the batch that met it.
        let is_stale = listing.as_ref().is_some_and(|listing| {
            listing.named(&keying.provider).is_none_or(|provider| provider.change_from(keying).is_some())
        });
        let is_settled = |this: &Self| {
            this.notes.of(source).iter().any(|note| note.keying == *keying)
                || this.held().contains_key(source)
        };
        while !is_stale && !is_settled(self) {
            self.notes = KeyingHistory::read_briefly(kafka)?;
            self.start_surveys(kafka);
            self.heed_survey(source)?;
            if is_settled(self) {
                break;
            }
            let last = self.notes.of(source).last().map(|note| note.id);
            let (id, after) = (fastrand::u64(1..), last.unwrap_or(0));
            write_note(kafka, KeyingNote { source: source.clone(), id, after, keying: keying.clone() })?;
        }
        Ok(())
    }
}

/// Those whose provider is another, unless both are built in.
fn switched_sources(before: &Catalogue, now: &Catalogue) -> Vec<String> {
    let is_switched = |(source, Listing { provider, .. }): &(&String, &Listing)| {
        before.get(source).is_some_and(|Listing { provider: earlier, .. }| {
            earlier.name != provider.name && (earlier.is_defined() || provider.is_defined())
        })
    };
    now.sources().filter(is_switched).map(|(source, _)| source.clone()).collect()
}

fn warn_unread(catalogue: &Catalogue, error: &KeyingError) {
    let has_definitions = catalogue.sources().any(|(_, listing)| listing.provider.is_defined());
    if has_definitions || error.missing_grant_or_topic().is_none() {
        tracing::warn!(%error, "cannot read how sources were keyed");
    }
}

fn unguarded(why: &str) -> String {
    format!("its keys cannot be guarded against a change of definition: {why}")
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no panic while locked")
}
