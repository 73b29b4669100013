//! Closes a dead letter without replaying it, and keeps it closed through a rebuild.

use std::collections::{BTreeMap, HashMap, HashSet};

use hookfold_kafka::{Probe, Scan, Settings, Topic, headers_of, key_of, read_delivery};
use hookfold_providers::Catalogue;
use hookfold_schemas::{RawPosition, Timestamp};
use rdkafka::message::BorrowedMessage;
use serde::Serialize;

use crate::cluster::Cluster;
use crate::copy::origin_of;
use crate::error::{Error, Result};
use crate::letter_records::{Dismissal, LetterNote, LetterRecord, LetterStatus};
use crate::letters::{Attempt, Letter, LetterFilter, each_letter, has_failed, read_note, send_note};
use crate::progress::{OnProgress, each_record};
use crate::replay::replays_in_raw;
use crate::writer::Writer;

const MAX_NOTE_BYTES: usize = 1000;

pub struct Dismissed {
    pub letter: Letter,
    /// It had been dismissed already, and keeps that note.
    pub was_dismissed: bool,
    /// The other open letters of its order or user.
    pub other_open: Vec<RawPosition>,
}

/// The letter stays in its topic, but is no longer open, and no replay takes it.
pub fn dismiss(cluster: &Cluster, raw: RawPosition, note: &str, progress: OnProgress) -> Result<Dismissed> {
    let note = note.trim();
    if !(1..=MAX_NOTE_BYTES).contains(&note.len()) {
        return Err(Error::NoteSize { found: note.len(), most: MAX_NOTE_BYTES });
    }
    let (filter, mut found) = (LetterFilter { raw: Some(raw), ..LetterFilter::default() }, None);
    each_letter(
        cluster,
        &filter,
        progress,
        |record, _| key_of_replay(cluster, record),
        |letter, attempts| {
            found = Some((letter, attempts));
            Ok(())
        },
    )?;
    let (letter, attempts) = found.ok_or(Error::NoLetter(raw))?;
    let other_open = other_open_letters(cluster, letter.raw, &attempts[0].annotation, progress)?;
    match letter.status {
        LetterStatus::Open => {}
        LetterStatus::Dismissed => return Ok(Dismissed { letter, was_dismissed: true, other_open }),
        LetterStatus::Replaying | LetterStatus::Resolved => return Err(Error::Replayed(letter.raw)),
    }

    // Whoever dismisses a letter may go on to deliver its goods by hand, so it must really not have been replayed.
    let note = match unnoted_replay(&cluster.kafka, letter.raw, &attempts, progress)? {
        Some(replay) => LetterNote::Replayed(replay),
        None => LetterNote::Dismissed(Dismissal { at: Timestamp::now(), note: note.to_owned() }),
    };
    let mut writer = Writer::new(&cluster.kafka, Topic::Replays)?;
    send_note(&mut writer, letter.raw, &note)?;
    writer.confirm()?;
    let LetterNote::Dismissed(dismissal) = note else { return Err(Error::Replayed(letter.raw)) };
    let letter = Letter { status: LetterStatus::Dismissed, dismissal: Some(dismissal), ..letter };
    Ok(Dismissed { letter, was_dismissed: false, other_open })
}

fn key_of_replay(cluster: &Cluster, record: &BorrowedMessage) -> Option<String> {
    read_delivery(record).ok().map(|delivery| cluster.catalogue.entity_key(&delivery))
}

/// Letters whose key has no id have nothing to do with each other.
fn other_open_letters(
    cluster: &Cluster,
    own: RawPosition,
    key: &Option<String>,
    progress: OnProgress,
) -> Result<Vec<RawPosition>> {
    let mut others = Vec::new();
    if key.as_ref().and_then(|key| key.split_once(':')).is_some_and(|(_, id)| !id.is_empty()) {
        let has_key = |record: &BorrowedMessage, _: &LetterRecord| key_of_replay(cluster, record) == *key;
        each_letter(cluster, &LetterFilter::default(), progress, has_key, |letter, attempts| {
            if attempts[0].annotation && letter.status == LetterStatus::Open && letter.raw != own {
                others.push(letter.raw);
            }
            Ok(())
        })?;
    }
    Ok(others)
}

/// A replay whose run died before it wrote its note.
fn unnoted_replay(
    kafka: &Settings,
    letter: RawPosition,
    attempts: &[Attempt<Option<String>>],
    progress: OnProgress,
) -> Result<Option<RawPosition>> {
    let Attempt { annotation: Some(key), written_at, .. } = &attempts[0] else { return Ok(None) };
    let earliest = BTreeMap::from([(kafka.partition_of(key.as_bytes()), *written_at)]);
    let mut replays = replays_in_raw(kafka, earliest, progress)?;
    while let Some((replayed, replay)) = replays.next()? {
        if replayed == letter && !has_failed(attempts, replay) {
            return Ok(Some(replay));
        }
    }
    Ok(None)
}

/// A dismissed letter that a rebuild did not make a dead letter again. It may have become an event there.
#[derive(Debug, Clone, Serialize)]
pub struct Revived {
    /// In the live prefix.
    pub raw: RawPosition,
    pub key: String,
    pub dismissal: Dismissal,
}

/// A prefix's dismissed letters, by each raw record of theirs. They are made one at a time, so they are few.
pub(crate) struct Dismissals {
    prefix: String,
    by_record: HashMap<RawPosition, Revived>,
}

impl Dismissals {
    pub(crate) fn read(kafka: &Settings, catalogue: &Catalogue, progress: OnProgress) -> Result<Self> {
        let (mut dismissed, mut by_record) = (HashMap::new(), HashMap::new());
        each_of_topic(kafka, Topic::Replays, progress, |record| match read_note(record) {
            Some((letter, LetterNote::Dismissed(dismissal))) => _ = dismissed.insert(letter, dismissal),
            Some((letter, LetterNote::Replayed(_))) => _ = dismissed.remove(&letter),
            None => {}
        })?;
        let unnamed =
            |raw, dismissal: &Dismissal| Revived { raw, key: String::new(), dismissal: dismissal.clone() };
        by_record.extend(dismissed.iter().map(|(raw, dismissal)| (*raw, unnamed(*raw, dismissal))));
        if !dismissed.is_empty() {
            each_of_topic(kafka, Topic::DeadLetter, progress, |record| {
                if let Some(attempt) = LetterRecord::read(headers_of(record))
                    && let Some(dismissal) = dismissed.get(&attempt.letter())
                {
                    let key = read_delivery(record)
                        .map_or_else(|_| key_of(record).into_owned(), |it| catalogue.entity_key(&it));
                    by_record.insert(attempt.raw, Revived { key, ..unnamed(attempt.letter(), dismissal) });
                }
            })?;
        }
        Ok(Self { prefix: kafka.prefix.clone(), by_record })
    }

    /// The first dismissed letter of each key.
    pub(crate) fn by_key(self) -> HashMap<String, RawPosition> {
        let mut by_key = HashMap::new();
        for Revived { key, raw, .. } in self.by_record.into_values() {
            let first = by_key.entry(key).or_insert(raw);
            *first = raw.min(*first);
        }
        by_key
    }

    /// Dismisses the copies that are dead letters in `to` too, unless they have a note there already. Returns the
    /// letters of which a copy is none.
    pub(crate) fn carry_to(mut self, to: &Settings, progress: OnProgress) -> Result<Vec<Revived>> {
        if self.by_record.is_empty() {
            return Ok(Vec::new());
        }
        let (mut due, mut dead_again) = (HashMap::new(), HashSet::new());
        each_of_topic(to, Topic::DeadLetter, progress, |record| {
            if let Some(origin) = origin_of(record, &self.prefix)
                && let Some(dismissed) = self.by_record.get(&origin)
                && let Some(copy) = LetterRecord::read(headers_of(record))
            {
                due.insert(copy.letter(), dismissed.dismissal.clone());
                dead_again.insert(origin);
            }
        })?;
        each_of_topic(to, Topic::Replays, progress, |record| {
            if let Some((letter, _)) = read_note(record) {
                due.remove(&letter);
            }
        })?;
        let mut writer = Writer::new(to, Topic::Replays)?;
        for (letter, dismissal) in due {
            send_note(&mut writer, letter, &LetterNote::Dismissed(dismissal))?;
        }
        writer.confirm()?;

        self.by_record.retain(|record, _| !dead_again.contains(record));
        let revived: BTreeMap<_, _> =
            self.by_record.into_values().map(|letter| (letter.raw, letter)).collect();
        Ok(revived.into_values().collect())
    }
}

/// A topic that was deleted, or given more partitions, is one reason to rebuild. So this reads what there is.
pub(crate) fn each_of_topic(
    kafka: &Settings,
    topic: Topic,
    progress: OnProgress,
    mut visit: impl FnMut(&BorrowedMessage),
) -> Result<()> {
    let Some(partitions) = Probe::new(kafka)?.partitions(topic)? else { return Ok(()) };
    each_record(Scan::whole(&Settings { partitions, ..kafka.clone() }, topic)?, topic, progress, |record| {
        visit(record);
        Ok(())
    })
}
