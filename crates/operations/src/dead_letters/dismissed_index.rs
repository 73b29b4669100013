//! Reads all of a prefix's dismissed letters into memory, for a replay or a rebuild to consult.

use std::collections::HashMap;

use hookfold_kafka::{Settings, Topic, headers_of, key_of, read_delivery};
use hookfold_providers::Catalogue;
use hookfold_schemas::RawPosition;
use hookfold_state::replays::{Dismissal, LetterNote};

use serde::Serialize;

use super::list::read_note;
use super::record::LetterRecord;
use crate::error::Result;
use crate::progress::{OnProgress, each_of_topic};

/// A dismissed letter that is no longer a dead letter after a rebuild. It may have become an event in the new prefix.
#[derive(Debug, Clone, Serialize)]
pub struct RevivedLetter {
    /// The letter's position in the live prefix.
    pub raw: RawPosition,
    pub key: String,
    pub dismissal: Dismissal,
}

/// A prefix's dismissed letters, under the raw position of each of their attempts. Operators dismiss letters one at a
/// time, so they fit in memory.
pub(crate) struct DismissedIndex {
    pub prefix: String,
    pub by_record: HashMap<RawPosition, RevivedLetter>,
}

impl DismissedIndex {
    pub(crate) fn read(kafka: &Settings, catalogue: &Catalogue, progress: OnProgress) -> Result<Self> {
        let mut dismissed = HashMap::new();
        let mut by_record = HashMap::new();
        each_of_topic(kafka, Topic::Replays, progress, |record| match read_note(record) {
            Some((letter, LetterNote::Dismissed(dismissal))) => _ = dismissed.insert(letter, dismissal),
            Some((letter, LetterNote::Replayed(_))) => _ = dismissed.remove(&letter),
            None => {}
        })?;
        let unnamed = |raw, dismissal: &Dismissal| RevivedLetter {
            raw,
            key: String::new(),
            dismissal: dismissal.clone(),
        };
        by_record.extend(dismissed.iter().map(|(raw, dismissal)| (*raw, unnamed(*raw, dismissal))));
        if !dismissed.is_empty() {
            each_of_topic(kafka, Topic::DeadLetter, progress, |record| {
                if let Some(attempt) = LetterRecord::read(headers_of(record))
                    && let Some(dismissal) = dismissed.get(&attempt.letter())
                {
                    let key = read_delivery(record)
                        .map_or_else(|_| key_of(record).into_owned(), |it| catalogue.entity_key(&it));
                    by_record
                        .insert(attempt.raw, RevivedLetter { key, ..unnamed(attempt.letter(), dismissal) });
                }
            })?;
        }
        Ok(Self { prefix: kafka.prefix.clone(), by_record })
    }

    /// The first dismissed letter of each key.
    pub(crate) fn by_key(self) -> HashMap<String, RawPosition> {
        let mut by_key = HashMap::new();
        for RevivedLetter { key, raw, .. } in self.by_record.into_values() {
            let first = by_key.entry(key).or_insert(raw);
            *first = raw.min(*first);
        }
        by_key
    }
}
