//! Finds the sources whose configuration would give an earlier order a new key or identity.

use std::collections::{BTreeMap, BTreeSet};

use hookfold_kafka::{Scan, ScanError, Settings, Topic};
use hookfold_providers::{Catalogue, Listing, Provider};
use rdkafka::{Message, Offset};

use super::notes::{Note, NoteError, Notes, PATIENCE};
use crate::fold::records::{StoredState, entity_key, stored_state};

/// The change and its remedy, by source.
pub(super) type Changes = BTreeMap<String, String>;

#[derive(Debug, Default)]
pub struct KeyingChanges {
    /// The change and its remedy, by source.
    pub changes: BTreeMap<String, String>,
    /// Sources that have records of a definition and no notes, which must have been lost.
    pub unknowable: BTreeSet<String>,
}

impl KeyingChanges {
    pub const UNKNOWABLE: &str = "the notes of how its records were keyed are lost from the replays topic, so a change of definition would go \
        unnoticed; make sure that each rule's `id` and `identity` are as they were";
}

/// It reads the changelog too, if a source with a definition has had no event under one.
pub fn keying_changes(kafka: &Settings, catalogue: &Catalogue) -> Result<KeyingChanges, NoteError> {
    let notes = Notes::read(kafka)?;
    let unnoted =
        catalogue.sources().filter(|(source, it)| it.provider.is_defined() && notes.of(source).is_empty());
    let mut found = against_states(kafka, unnoted.collect(), || false)?;
    found.changes.extend(against_notes(catalogue, &notes));
    Ok(found)
}

pub(super) fn against_notes(catalogue: &Catalogue, notes: &Notes) -> Changes {
    let change = |note: &Note| {
        let (listing, name) = (catalogue.get(&note.source), &note.keying.provider);
        let provider = match listing.map(|listing| (listing, listing.named(name))) {
            Some((listing, None)) => return Some(switch(name, listing)),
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
        |(source, notes): (&String, &Vec<Note>)| Some((source.clone(), notes.iter().find_map(change)?));
    notes.0.iter().filter_map(of_source).collect()
}

/// Built-in providers leave no notes, so only a source's states can say that it had one.
///
/// The result is incomplete if `is_cancelled` came true.
pub(super) fn against_states(
    kafka: &Settings,
    sources: Vec<(&String, &Listing)>,
    is_cancelled: impl Fn() -> bool,
) -> Result<KeyingChanges, ScanError> {
    let mut found = KeyingChanges::default();
    if sources.is_empty() {
        return Ok(found);
    }
    let mut open: Vec<_> = sources.into_iter().map(|it| (entity_key(&format!("{}:", it.0)), it)).collect();
    let mut scan = Scan::idle(kafka, kafka.consumer(&[("fetch.wait.max.ms", "10")]))?.with_patience(PATIENCE);
    scan.open(Topic::Changelog, (0..kafka.partitions).map(|partition| (partition, Offset::Beginning)))?;
    while !open.is_empty()
        && !is_cancelled()
        && let Some(record) = scan.next_record()?
    {
        let Some((key, value)) = record.key().zip(record.payload()) else { continue };
        let Some(index) = open.iter().position(|(prefix, _)| key.starts_with(prefix)) else { continue };
        let (_, (source, listing)) = open[index];
        let provider = match stored_state(key, value) {
            Ok(Some((_, StoredState::Order(order)))) => order.provider,
            Ok(Some((_, StoredState::User(user)))) => user.provider,
            Ok(None) | Err(_) => continue,
        };
        // Release 0.1.0 did not store it.
        let is_any_built_in =
            provider.is_empty() && listing.formerly.iter().any(|former| !former.is_defined());
        if !is_any_built_in && listing.named(&provider).is_none() {
            found.changes.insert(source.clone(), switch(&provider, listing));
            open.swap_remove(index);
        } else if listing.named(&provider).is_some_and(Provider::is_defined) {
            found.unknowable.insert(source.clone());
        }
    }
    Ok(found)
}

fn switch(earlier: &str, listing: &Listing) -> String {
    format!(
        "the source has records of {}, and now has the provider {}, which could complete an order again; \
         put that back and give {1} a source of its own, or, if it sends none of the earlier orders, list the \
         earlier provider in the source's `formerly`",
        if earlier.is_empty() { "a built-in provider" } else { earlier },
        listing.provider.name
    )
}
