//! The dead letters, and whether a replay has resolved each.
//!
//! The private `replays` topic maps a dead letter's raw position to that of its latest replay. Its values
//! are `1 PARTITION:OFFSET`, where 1 is the format's version. Its other keys are not about replays.

use std::collections::{BTreeSet, HashMap};

use hookfold_kafka::{Scan, Topic, headers_of, key_of, position_of, read_delivery};
use hookfold_processor::processed_until;
use hookfold_schemas::{DeadLetter, RawPosition, Reason, Timestamp};
use rdkafka::Message;
use rdkafka::message::BorrowedMessage;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};

use crate::cluster::Cluster;
use crate::error::Result;
use crate::progress::{OnProgress, each_record};
use crate::sorter::{Sorted, Sorter};

#[derive(Serialize)]
pub struct Letter {
    /// The delivery's first place in the raw topic, however often it has been replayed.
    pub raw: RawPosition,
    pub received_at: Option<Timestamp>,
    pub source: String,
    pub key: String,
    #[serde(serialize_with = "as_text")]
    pub reason: Reason,
    pub message: String,
    pub status: LetterStatus,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LetterStatus {
    Open,
    /// Replayed, but no processor has reached the replay yet.
    Replaying,
    /// Its replay became an event, a duplicate or a ping.
    Resolved,
}

/// Each field that is set narrows the choice.
#[derive(Debug, Clone, Default)]
pub struct LetterFilter {
    pub source: Option<String>,
    pub reason: Option<Reason>,
    /// Received at or after this.
    pub since: Option<Timestamp>,
    /// Received before this.
    pub until: Option<Timestamp>,
}

impl LetterFilter {
    fn admits(&self, letter: &Letter) -> bool {
        self.source.as_ref().is_none_or(|source| *source == letter.source)
            && self.reason.is_none_or(|reason| reason == letter.reason)
            && self.since.is_none_or(|since| letter.received_at >= Some(since))
            && self.until.is_none_or(|until| letter.received_at < Some(until))
    }
}

fn as_text<S: Serializer>(reason: &Reason, serializer: S) -> std::result::Result<S::Ok, S::Error> {
    serializer.serialize_str(reason.as_str())
}

pub(crate) fn replay_note(replay: RawPosition) -> String {
    format!("1 {replay}")
}

fn read_note(note: &[u8]) -> Option<RawPosition> {
    str::from_utf8(note).ok()?.strip_prefix("1 ")?.parse().ok()
}

/// One record of the dead-letter topic. A delivery gets another each time that a replay of it fails.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Attempt<T> {
    /// The delivery's first place in the raw topic.
    first: RawPosition,
    is_replay: bool,
    pub written_at: Timestamp,
    /// On the dead-letter topic.
    pub place: RawPosition,
    /// The raw record that failed.
    pub failed: RawPosition,
    received_at: Option<Timestamp>,
    source: String,
    key: String,
    reason: String,
    message: String,
    pub annotation: T,
}

/// One letter for each delivery, oldest first, with the reason from its latest attempt.
pub fn dead_letters(cluster: &Cluster, filter: &LetterFilter, progress: OnProgress) -> Result<Vec<Letter>> {
    let mut letters = Vec::new();
    each_letter(
        cluster,
        filter,
        progress,
        |_, _| (),
        |letter, _| {
            letters.push(letter);
            Ok(())
        },
    )?;
    letters.sort_by_key(|letter| (letter.received_at, letter.raw));
    Ok(letters)
}

/// Visits each letter with its attempts, oldest first, in bounded memory. `annotate` sees each attempt's record.
pub(crate) fn each_letter<T: Ord + Serialize + DeserializeOwned>(
    cluster: &Cluster,
    filter: &LetterFilter,
    progress: OnProgress,
    annotate: impl Fn(&BorrowedMessage, &DeadLetter) -> T,
    mut visit: impl FnMut(Letter, Vec<Attempt<T>>) -> Result<()>,
) -> Result<()> {
    // Before the dead letters, so that a processed replay that failed again is among them.
    let mut notes = Notes::read(cluster, progress)?;
    let mut attempts = Sorter::new();
    each_record(Scan::whole(&cluster.kafka, Topic::DeadLetter)?, Topic::DeadLetter, progress, |record| {
        let Some(letter) = DeadLetter::read(headers_of(record)) else { return Ok(()) };
        attempts.push(Attempt::of(record, annotate(record, &letter), letter))
    })?;

    let mut attempts = attempts.sorted()?;
    while let Some(first) = attempts.peek().map(|attempt| attempt.first) {
        let mut own = Vec::new();
        while let Some(attempt) = attempts.next_if(|attempt| attempt.first == first)? {
            own.push(attempt);
        }
        let replay = notes.take(first)?.filter(|replay| own.iter().all(|attempt| attempt.failed != *replay));
        let letter = match replay {
            None => own[own.len() - 1].letter(LetterStatus::Open),
            Some(replay) if notes.is_processed(replay) => own[0].letter(LetterStatus::Resolved),
            Some(_) => own[0].letter(LetterStatus::Replaying),
        };
        if filter.admits(&letter) {
            visit(letter, own)?;
        }
    }
    Ok(())
}

impl<T> Attempt<T> {
    fn of(record: &BorrowedMessage, annotation: T, letter: DeadLetter) -> Self {
        let delivery = read_delivery(record).ok();
        let replay_of = delivery.as_ref().and_then(|delivery| delivery.replay_of);
        Self {
            first: replay_of.unwrap_or(letter.raw),
            is_replay: replay_of.is_some(),
            written_at: Timestamp(record.timestamp().to_millis().unwrap_or(0)),
            place: position_of(record),
            failed: letter.raw,
            received_at: delivery.as_ref().map(|delivery| delivery.received_at),
            source: delivery.map(|delivery| delivery.source.to_owned()).unwrap_or_default(),
            key: key_of(record).into_owned(),
            reason: letter.reason.to_string(),
            message: letter.message,
            annotation,
        }
    }

    fn letter(&self, status: LetterStatus) -> Letter {
        Letter {
            raw: self.first,
            received_at: self.received_at,
            source: self.source.clone(),
            key: self.key.clone(),
            reason: self.reason.parse().expect("it was written from a reason"),
            message: self.message.clone(),
            status,
        }
    }
}

/// The `replays` topic.
struct Notes {
    /// A letter's raw position, the note's own offset, and the replay's raw position.
    sorted: Sorted<(RawPosition, i64, RawPosition)>,
    /// For each partition that holds a replay.
    processed: HashMap<i32, i64>,
}

impl Notes {
    fn read(cluster: &Cluster, progress: OnProgress) -> Result<Self> {
        let (mut notes, mut partitions) = (Sorter::new(), BTreeSet::new());
        each_record(Scan::whole(&cluster.kafka, Topic::Replays)?, Topic::Replays, progress, |record| {
            let note = key_of(record).parse().ok().zip(record.payload().and_then(read_note));
            let Some((letter, replay)) = note else { return Ok(()) };
            partitions.insert(replay.partition);
            notes.push((letter, record.offset(), replay))
        })?;
        let processed = partitions.into_iter().map(|id| Ok((id, processed_until(&cluster.kafka, id)?)));
        Ok(Self { sorted: notes.sorted()?, processed: processed.collect::<Result<_>>()? })
    }

    /// The latest replay of `letter`. Letters must be asked for in order.
    fn take(&mut self, letter: RawPosition) -> Result<Option<RawPosition>> {
        let mut latest = None;
        while let Some((noted, _, replay)) = self.sorted.next_if(|(noted, ..)| *noted <= letter)? {
            latest = (noted == letter).then_some(replay);
        }
        Ok(latest)
    }

    fn is_processed(&self, replay: RawPosition) -> bool {
        replay.offset < self.processed[&replay.partition]
    }
}

/// Whether any dead letter, open or not, came from `source`.
pub fn has_dead_letters(cluster: &Cluster, source: &str, progress: OnProgress) -> Result<bool> {
    let mut is_found = false;
    each_record(Scan::whole(&cluster.kafka, Topic::DeadLetter)?, Topic::DeadLetter, progress, |record| {
        is_found |= read_delivery(record).map_or("", |delivery| delivery.source) == source;
        Ok(())
    })?;
    Ok(is_found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_of_format_1_is_written_and_read() {
        let position = RawPosition { partition: 3, offset: 71 };
        assert_eq!((replay_note(position).as_str(), read_note(b"1 3:71")), ("1 3:71", Some(position)));
    }
}
