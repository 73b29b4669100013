//! Keeps a changed definition from completing an order again.
//!
//! A *keying* is the way in which one rule of a definition makes an event's key and identity. If it changed, a retry
//! would look like a new order. So:
//!
//! - No event is committed under a keying until Kafka has a note of it. A batch that meets a new keying is dropped,
//!   and its partition's restore writes the note, away from the transaction loop.
//! - A note is written only if the definition agrees with all of its source's earlier notes.
//! - A source's first note also waits for a `survey` of the changelog, which finds records of another provider.
//! - A source whose definition disagrees is *held*: its events become dead letters, and the other sources go on.

pub(crate) mod changes;
pub(crate) mod notes;
mod survey;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use hookfold_fold::{KeyingStatus, NewKeying};
use hookfold_kafka::Settings;
use hookfold_providers::{Catalogue, SourceConfig};
use hookfold_state::replays::KeyingNote;

use crate::metrics::METRICS;
use changes::{ChangesBySource, KeyingChanges, StateScan, against_notes, without_notes};
use notes::{KeyingError, KeyingHistory, write_note};
use survey::Survey;

#[derive(Clone)]
pub struct Definitions(Arc<Shared>);

struct Shared {
    /// This stays locked while Kafka is asked, so the transaction loop never locks it.
    state: Mutex<KeyingState>,
    current: Mutex<Arc<ActiveDefinitions>>,
    /// The keyings of which each partition's next restore must write a note.
    requested: Mutex<BTreeMap<i32, Vec<NewKeying>>>,
}

/// What the fold needs to know of the definitions.
pub(crate) struct ActiveDefinitions {
    pub catalogue: Catalogue,
    pub keyings: KeyingStatus,
}

#[derive(Default)]
struct KeyingState {
    catalogue: Catalogue,
    notes: KeyingHistory,
    /// Whether the notes have been read, or waiting for them would not help.
    is_read: bool,
    /// The survey of each source that has no notes.
    surveys: BTreeMap<String, Survey>,
    /// Sources that are held for a reason that the notes do not show, until the next reload.
    refused: ChangesBySource,
}

impl Definitions {
    pub(crate) fn new(catalogue: Catalogue) -> Self {
        let state = KeyingState { catalogue, ..KeyingState::default() };
        let current = Mutex::new(state.summarise().into());
        Self(Arc::new(Shared { state: Mutex::new(state), current, requested: Mutex::default() }))
    }

    pub(crate) fn current(&self) -> Arc<ActiveDefinitions> {
        lock(&self.0.current).clone()
    }

    /// Takes new definitions, unless they would hold a source that is now flowing. `Err` says why not.
    pub fn reload(&self, kafka: &Settings, catalogue: Catalogue) -> Result<(), String> {
        // Kafka is asked without the lock, so that restores go on.
        let switched = switched_sources(&self.current().catalogue, &catalogue);
        let cannot_tell = |source: &str, error: KeyingError| {
            format!("sources.{source}: cannot tell whether its provider may be switched: {error}")
        };
        let read = KeyingHistory::read(kafka);
        let mut to_scan = Vec::new();
        let could_read_notes = read.is_ok();
        match (read, switched.first()) {
            (Ok(notes), _) => {
                to_scan.extend(
                    without_notes(&catalogue, &notes).filter(|(source, _)| switched.contains(source)),
                );
                let mut state = lock(&self.0.state);
                state.notes = notes;
                self.publish(&state);
            }
            (Err(error), Some(source)) => return Err(cannot_tell(source, error)),
            // What cannot be found out now is found before the first event under a new keying.
            (Err(error), None) => warn_unread(&catalogue, &error),
        }
        let scanned: Vec<_> = to_scan.iter().map(|(source, _)| source.clone()).collect();
        let mut scan = StateScan::new(to_scan);
        scan.resume(kafka, || false).map_err(|error| cannot_tell(&scanned[0], error.into()))?;

        let mut state = lock(&self.0.state);
        let mut changes = scan.found.changes.clone();
        changes.extend(against_notes(&catalogue, &state.notes));
        let before = self.current();
        if let Some((source, change)) = changes.iter().find(|it| !before.keyings.held.contains_key(it.0)) {
            return Err(format!("sources.{source}: {change}"));
        }
        METRICS.declare_sources(catalogue.sources().map(|(source, _)| source));
        state.replace_catalogue(catalogue);
        let finished = Survey::finished(scan.found);
        state.surveys.extend(scanned.into_iter().map(|source| (source, finished.clone())));
        if could_read_notes {
            state.start_surveys(kafka);
        }
        lock(&self.0.requested).clear();
        self.publish(&state);
        Ok(())
    }

    /// Asks the partition's next restore to write a note of these keyings.
    pub(crate) fn request_notes(&self, partition: i32, new_keyings: Vec<NewKeying>) {
        lock(&self.0.requested).insert(partition, new_keyings);
    }

    /// Writes a note of each keying that the partition has met, or else holds its source. Call it again after an error.
    pub(crate) fn write_requested_notes(&self, kafka: &Settings, partition: i32) -> Result<(), KeyingError> {
        let mut state = lock(&self.0.state);
        if !state.is_read {
            state.read_first(kafka)?;
            self.publish(&state);
        }
        let requested = lock(&self.0.requested).get(&partition).cloned().unwrap_or_default();
        for new_keying in &requested {
            if let Err(error) = state.note(kafka, new_keying) {
                let Some(why) = error.if_permanent() else { return Err(error) };
                state.refused.insert(new_keying.source.clone(), unguarded_message(&why));
            }
            self.publish(&state);
        }
        lock(&self.0.requested).remove(&partition);
        Ok(())
    }

    fn publish(&self, state: &KeyingState) {
        let now = Arc::new(state.summarise());
        let before = std::mem::replace(&mut *lock(&self.0.current), now.clone());
        for (source, why) in now.keyings.held.iter().filter(|it| before.keyings.held.get(it.0) != Some(it.1))
        {
            tracing::error!(source, "holding a source, whose events become dead letters: {why}");
        }
        METRICS.held_sources.set(now.keyings.held.len() as i64);
    }
}

impl KeyingState {
    fn held(&self) -> ChangesBySource {
        self.refused.clone().into_iter().chain(against_notes(&self.catalogue, &self.notes)).collect()
    }

    fn summarise(&self) -> ActiveDefinitions {
        let keyings = |notes: &[KeyingNote]| notes.iter().map(|note| note.keying.clone()).collect();
        let noted = self.notes.0.iter().map(|(source, notes)| (source.clone(), keyings(notes))).collect();
        let keyings = KeyingStatus { held: self.held().into_iter().collect(), noted: Some(noted) };
        ActiveDefinitions { catalogue: self.catalogue.clone(), keyings }
    }

    /// Even built-in providers wait for this, since a source may have had a definition before.
    fn read_first(&mut self, kafka: &Settings) -> Result<(), KeyingError> {
        match KeyingHistory::read_with_short_timeout(kafka) {
            Ok(notes) => {
                self.notes = notes;
                self.start_surveys(kafka);
            }
            Err(error) => {
                warn_unread(&self.catalogue, &error);
                if error.if_permanent().is_none() {
                    return Err(error);
                }
            }
        }
        self.is_read = true;
        Ok(())
    }

    /// A survey stays good while its source has the same providers. A survey that failed is run again.
    fn replace_catalogue(&mut self, catalogue: Catalogue) {
        let names = |config: &SourceConfig| -> Vec<_> {
            config.formerly.iter().chain([&config.provider]).map(|it| it.name.clone()).collect()
        };
        self.surveys.retain(|source, survey| {
            self.catalogue.get(source).map(names) == catalogue.get(source).map(names)
                && survey.outcome().is_none_or(Result::is_ok)
        });
        self.catalogue = catalogue;
        self.refused = ChangesBySource::new();
    }

    fn start_surveys(&mut self, kafka: &Settings) {
        self.surveys.retain(|source, _| self.notes.of(source).is_empty());
        let new = without_notes(&self.catalogue, &self.notes).filter(|it| !self.surveys.contains_key(&it.0));
        let new: Vec<_> = new.collect();
        if !new.is_empty() {
            let survey = Survey::start(kafka, new.clone());
            self.surveys.extend(new.into_iter().map(|(source, _)| (source, survey.clone())));
        }
    }

    /// Holds the source if its survey has found a change. It fails while the survey is still under way.
    fn apply_survey(&mut self, source: &str) -> Result<(), KeyingError> {
        let Some(survey) = self.surveys.get(source) else { return Ok(()) };
        let why = match survey.outcome().ok_or_else(|| KeyingError::Surveying(source.to_owned()))? {
            Ok(found) => {
                if found.unknowable.contains(source) {
                    tracing::warn!(source, "{}", KeyingChanges::UNKNOWABLE);
                }
                found.changes.get(source).cloned()
            }
            Err(why) => Some(unguarded_message(why)),
        };
        self.refused.extend(why.map(|why| (source.to_owned(), why)));
        Ok(())
    }

    fn note(
        &mut self,
        kafka: &Settings,
        NewKeying { source, keying }: &NewKeying,
    ) -> Result<(), KeyingError> {
        let config = self.catalogue.get(source).cloned();
        // The definition may have been reloaded since the batch met this keying.
        let is_stale = config.as_ref().is_some_and(|config| {
            config.named(&keying.provider).is_none_or(|provider| provider.change_from(keying).is_some())
        });
        let is_settled = |this: &Self| {
            this.notes.of(source).iter().any(|note| note.keying == *keying)
                || this.held().contains_key(source)
        };
        while !is_stale && !is_settled(self) {
            self.notes = KeyingHistory::read_with_short_timeout(kafka)?;
            self.start_surveys(kafka);
            self.apply_survey(source)?;
            if is_settled(self) {
                break;
            }
            let last = self.notes.of(source).last().map(|note| note.id);
            let id = fastrand::u64(1..);
            let after = last.unwrap_or(0);
            write_note(kafka, KeyingNote { source: source.clone(), id, after, keying: keying.clone() })?;
        }
        Ok(())
    }
}

/// The sources whose provider has changed, unless both the old and the new provider are built in.
fn switched_sources(before: &Catalogue, now: &Catalogue) -> Vec<String> {
    let is_switched = |(source, SourceConfig { provider, .. }): &(&String, &SourceConfig)| {
        before.get(source).is_some_and(|SourceConfig { provider: earlier, .. }| {
            earlier.name != provider.name && (earlier.is_defined() || provider.is_defined())
        })
    };
    now.sources().filter(is_switched).map(|(source, _)| source.clone()).collect()
}

fn warn_unread(catalogue: &Catalogue, error: &KeyingError) {
    let has_definitions = catalogue.sources().any(|(_, config)| config.provider.is_defined());
    if has_definitions || error.missing_grant_or_topic().is_none() {
        tracing::warn!(%error, "cannot read how sources were keyed");
    }
}

fn unguarded_message(why: &str) -> String {
    format!("its keys cannot be guarded against a change of definition: {why}")
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no panic while locked")
}
