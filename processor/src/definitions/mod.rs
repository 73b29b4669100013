//! The definitions in use, and the proof that they key each source as its earlier events were keyed.
//!
//! - No event is committed under a keying until Kafka has a note of it. A batch that meets a new one is dropped, and
//!   its partition's restore writes the note, off the transaction loop.
//! - A note is written only if the definition agrees with all of its source's earlier notes.
//! - A source that disagrees is *held*: its events become dead letters, and the other sources go on.

pub(crate) mod changes;
pub(crate) mod notes;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use changes::{Changes, KeyingChanges, against_notes, against_states};
use hookfold_kafka::Settings;
use hookfold_providers::Catalogue;
use notes::{Note, NoteError, Notes};

use crate::fold::standing::{FirstUse, Standing};
use crate::metrics::METRICS;

#[derive(Clone)]
pub struct Definitions(Arc<Shared>);

struct Shared {
    /// Locked while Kafka is asked, so never by the transaction loop.
    known: Mutex<Known>,
    current: Mutex<Arc<Current>>,
    /// What each partition's restore must note.
    wanted: Mutex<BTreeMap<i32, Vec<FirstUse>>>,
}

/// All that a batch needs.
pub(crate) struct Current {
    pub catalogue: Catalogue,
    pub standing: Standing,
}

#[derive(Default)]
struct Known {
    catalogue: Catalogue,
    notes: Notes,
    has_tried_to_read: bool,
    /// Sources that are held for a reason that the notes do not show, until the next reload.
    refused: Changes,
}

impl Definitions {
    pub(crate) fn new(catalogue: Catalogue) -> Self {
        let known = Known { catalogue, ..Known::default() };
        let current = Mutex::new(known.judge().into());
        Self(Arc::new(Shared { known: Mutex::new(known), current, wanted: Mutex::default() }))
    }

    pub(crate) fn current(&self) -> Arc<Current> {
        lock(&self.0.current).clone()
    }

    /// Takes new definitions, unless they would hold a source that is now flowing. `Err` says why not.
    pub fn reload(&self, kafka: &Settings, catalogue: Catalogue) -> Result<(), String> {
        let mut known = lock(&self.0.known);
        // What cannot be found out now is found before the first event under a new keying.
        known.try_to_read(kafka);
        let provider = |source| known.catalogue.get(source).map(|listing| &listing.provider.name);
        let switched = catalogue.sources().filter(|(source, listing)| {
            let is_switched = provider(source).is_some_and(|before| *before != listing.provider.name);
            is_switched && listing.provider.is_defined() && known.notes.of(source).is_empty()
        });
        let mut changes = against_states(kafka, switched.collect(), || false).unwrap_or_default().changes;
        changes.extend(against_notes(&catalogue, &known.notes));
        self.publish(&known);
        let before = self.current();
        if let Some((source, change)) = changes.iter().find(|it| !before.standing.held.contains_key(it.0)) {
            return Err(format!("sources.{source}: {change}"));
        }
        METRICS.declare_sources(catalogue.sources().map(|(source, _)| source));
        (known.catalogue, known.refused) = (catalogue, Changes::new());
        lock(&self.0.wanted).clear();
        self.publish(&known);
        Ok(())
    }

    /// Leaves these for the partition's next restore.
    pub(crate) fn want(&self, partition: i32, first_uses: Vec<FirstUse>) {
        lock(&self.0.wanted).insert(partition, first_uses);
    }

    /// Notes what the partition has met, or holds its source. After an error it is to be called again.
    pub(crate) fn settle(
        &self,
        kafka: &Settings,
        partition: i32,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<(), NoteError> {
        let mut known = lock(&self.0.known);
        if !known.has_tried_to_read {
            known.try_to_read(kafka);
            self.publish(&known);
        }
        let wanted = lock(&self.0.wanted).get(&partition).cloned().unwrap_or_default();
        for first_use in &wanted {
            if let Err(error) = known.note(kafka, first_use, &is_cancelled) {
                let Some(remedy) = error.remedy() else { return Err(error) };
                let why =
                    format!("its keys cannot be guarded against a change of definition: {error}; {remedy}");
                known.refused.insert(first_use.source.clone(), why);
            }
            self.publish(&known);
        }
        lock(&self.0.wanted).remove(&partition);
        Ok(())
    }

    fn publish(&self, known: &Known) {
        let now = Arc::new(known.judge());
        let before = std::mem::replace(&mut *lock(&self.0.current), now.clone());
        for (source, why) in
            now.standing.held.iter().filter(|it| before.standing.held.get(it.0) != Some(it.1))
        {
            tracing::error!(source, "holding a source, whose events become dead letters: {why}");
        }
        METRICS.held_sources.set(now.standing.held.len() as i64);
    }
}

impl Known {
    fn held(&self) -> Changes {
        self.refused.clone().into_iter().chain(against_notes(&self.catalogue, &self.notes)).collect()
    }

    fn judge(&self) -> Current {
        let keyings = |notes: &[Note]| notes.iter().map(|note| note.keying.clone()).collect();
        let noted = self.notes.0.iter().map(|(source, notes)| (source.clone(), keyings(notes))).collect();
        let standing = Standing { held: self.held().into_iter().collect(), noted: Some(noted) };
        Current { catalogue: self.catalogue.clone(), standing }
    }

    /// Built-in providers run without the notes, as they always have.
    fn try_to_read(&mut self, kafka: &Settings) {
        self.has_tried_to_read = true;
        match Notes::read(kafka) {
            Ok(notes) => self.notes = notes,
            Err(error) if self.catalogue.sources().any(|(_, listing)| listing.provider.is_defined()) => {
                tracing::warn!(%error, "cannot read how sources were keyed; their events will wait for that");
            }
            Err(_) => {}
        }
    }

    fn note(
        &mut self,
        kafka: &Settings,
        FirstUse { source, keying }: &FirstUse,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<(), NoteError> {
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
            self.notes = Notes::read(kafka)?;
            let last = self.notes.of(source).last().map(|note| note.id);
            if let (None, Some(listing)) = (last, &listing) {
                let found = against_states(kafka, vec![(source, listing)], &is_cancelled)?;
                if !found.unknowable.is_empty() {
                    tracing::warn!(source, "{}", KeyingChanges::UNKNOWABLE);
                }
                self.refused.extend(found.changes);
            }
            if is_cancelled() || is_settled(self) {
                break;
            }
            let (id, after) = (fastrand::u64(1..), last.unwrap_or(0));
            Note { source: source.clone(), id, after, keying: keying.clone() }.write(kafka)?;
        }
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no panic while locked")
}
