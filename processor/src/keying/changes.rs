//! Finds the sources whose configuration would give an earlier order a new key or identity.

use std::collections::{BTreeMap, BTreeSet};

use hookfold_fold::{changelog_key, stored_state};
use hookfold_kafka::{ScanError, Settings, Topic};
use hookfold_providers::{Catalogue, Provider, SourceConfig};
use hookfold_state::replays::KeyingNote;
use hookfold_state::scans;
use rdkafka::{Message, Offset};

use super::notes::{KeyingError, KeyingHistory};
use crate::release_0_1;

/// The change and its remedy, by source.
pub(super) type ChangesBySource = BTreeMap<String, String>;

/// A source's name and listing.
type NamedSource = (String, SourceConfig);

#[derive(Debug, Default)]
pub struct KeyingChanges {
    /// The change and its remedy, by source.
    pub changes: BTreeMap<String, String>,
    /// Sources that have records of a definition and no notes, which must have been lost.
    pub unknowable: BTreeSet<String>,
    /// Why the changelog could not be read to its end. What was found is true all the same.
    pub unfinished: Option<String>,
}

impl KeyingChanges {
    pub const UNKNOWABLE: &str = "the notes of how its records were keyed are lost from the replays topic, so a change of definition would go \
        unnoticed; make sure that each rule's `id` and `identity` are as they were";
}

/// Compares the configuration with the notes. If a defined source has no notes yet, it reads the changelog too.
pub fn keying_changes(kafka: &Settings, catalogue: &Catalogue) -> Result<KeyingChanges, KeyingError> {
    let notes = KeyingHistory::read(kafka)?;
    let proven = against_notes(catalogue, &notes);
    let mut scan = StateScan::new(without_notes(catalogue, &notes).collect());
    scan.found.changes = proven;
    scan.found.unfinished = scan.resume(kafka, || false).err().map(|error| error.to_string());
    Ok(scan.found)
}

/// The defined sources that have no notes.
pub(super) fn without_notes(
    catalogue: &Catalogue,
    notes: &KeyingHistory,
) -> impl Iterator<Item = (String, SourceConfig)> {
    let sources =
        catalogue.sources().filter(|(source, it)| it.provider.is_defined() && notes.of(source).is_empty());
    sources.map(|(source, config)| (source.clone(), config.clone()))
}

pub(super) fn against_notes(catalogue: &Catalogue, notes: &KeyingHistory) -> ChangesBySource {
    let change = |note: &KeyingNote| {
        let config = catalogue.get(&note.source);
        let name = &note.keying.provider;
        let provider = match config.map(|config| (config, config.named(name))) {
            Some((config, None)) => return Some(switched_provider_message(name, config)),
            Some((_, Some(provider))) => provider,
            None => Provider::named(name)?,
        };
        provider.change_from(&note.keying).map(|change| {
            format!(
                "the definition of {name} has changed how it makes keys or identities, which could complete an \
                 order again: {change}; put that back, or run `hookfold rebuild` to refold into a new prefix"
            )
        })
    };
    let of_source =
        |(source, notes): (&String, &Vec<KeyingNote>)| Some((source.clone(), notes.iter().find_map(change)?));
    notes.0.iter().filter_map(of_source).collect()
}

/// Built-in providers leave no notes, so only a source's states can show that it once had a built-in provider.
pub(super) struct StateScan {
    /// The sources in which no change has been found yet, each with the prefix of its changelog keys.
    open: Vec<(Box<[u8]>, NamedSource)>,
    next_offsets: BTreeMap<i32, i64>,
    pub found: KeyingChanges,
}

impl StateScan {
    pub(super) fn new(sources: Vec<(String, SourceConfig)>) -> Self {
        let open = sources.into_iter().map(|it| (changelog_key(&format!("{}:", it.0)), it)).collect();
        Self { open, next_offsets: BTreeMap::new(), found: KeyingChanges::default() }
    }

    /// Reads on from where it stopped, until the changelog ends or `is_cancelled`.
    pub(super) fn resume(
        &mut self,
        kafka: &Settings,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<(), ScanError> {
        if self.open.is_empty() || is_cancelled() {
            return Ok(());
        }
        let mut scan = scans::for_short_reads(kafka)?;
        let start = |id| self.next_offsets.get(&id).map_or(Offset::Beginning, |next| Offset::Offset(*next));
        scan.open(Topic::Changelog, (0..kafka.partitions).map(|id| (id, start(id))))?;
        while !self.open.is_empty()
            && !is_cancelled()
            && let Some(record) = scan.next_record()?
        {
            self.next_offsets.insert(record.partition(), record.offset() + 1);
            if let Some((key, value)) = record.key().zip(record.payload()) {
                self.inspect(key, value);
            }
        }
        Ok(())
    }

    fn inspect(&mut self, key: &[u8], value: &[u8]) {
        let Some(index) = self.open.iter().position(|(prefix, _)| key.starts_with(prefix)) else { return };
        let (_, (source, config)) = &self.open[index];
        let Ok(Some((_, state))) = stored_state(key, value) else { return };
        let provider = state.provider();
        if !release_0_1::is_of_a_former_provider(&state, config) && config.named(provider).is_none() {
            self.found.changes.insert(source.clone(), switched_provider_message(provider, config));
            self.open.swap_remove(index);
        } else if config.named(provider).is_some_and(Provider::is_defined) {
            self.found.unknowable.insert(source.clone());
        }
    }
}

fn switched_provider_message(earlier: &str, config: &SourceConfig) -> String {
    format!(
        "the source has records of {}, and now has the provider {}, which could complete an order again; \
         put that back and give {1} a source of its own, or, if it sends none of the earlier orders, list the \
         earlier provider in the source's `formerly`",
        if earlier.is_empty() { "a built-in provider" } else { earlier },
        config.provider.name
    )
}
