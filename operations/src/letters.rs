//! The dead letters, and whether a replay has resolved each.
//!
//! The private `replays` topic maps a dead letter's raw position to that of its latest replay. Its values
//! are `1 PARTITION:OFFSET`, where 1 is the format's version.

use std::collections::{HashMap, HashSet};

use hookfold_kafka::{Scan, Topic, headers_of, key_of, read_delivery};
use hookfold_processor::processed_until;
use hookfold_schemas::{DeadLetter, RawPosition, Reason, Timestamp};
use rdkafka::Message;
use serde::{Serialize, Serializer};

use crate::cluster::Cluster;
use crate::error::Result;
use crate::progress::{OnProgress, each_record};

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

/// One letter for each delivery, oldest first, with the reason from its latest attempt.
pub fn dead_letters(cluster: &Cluster, filter: &LetterFilter, progress: OnProgress) -> Result<Vec<Letter>> {
    let kafka = &cluster.kafka;
    let mut replays: HashMap<RawPosition, RawPosition> = HashMap::new();
    each_record(Scan::whole(kafka, Topic::Replays)?, Topic::Replays, progress, |record| {
        replays.extend(key_of(record).parse().ok().zip(record.payload().and_then(read_note)));
        Ok(())
    })?;
    // Before the dead letters, so that a processed replay that failed again is among them.
    let partitions: HashSet<i32> = replays.values().map(|replay| replay.partition).collect();
    let processed = partitions.into_iter().map(|id| Ok((id, processed_until(kafka, id)?)));
    let processed = processed.collect::<Result<HashMap<_, _>>>()?;

    let mut letters = HashMap::new();
    each_record(Scan::whole(kafka, Topic::DeadLetter)?, Topic::DeadLetter, progress, |record| {
        let Some(DeadLetter { reason, message, raw: attempt }) = DeadLetter::read(headers_of(record)) else {
            return Ok(());
        };
        let delivery = read_delivery(record).ok();
        let raw = delivery.as_ref().and_then(|delivery| delivery.replay_of).unwrap_or(attempt);
        let replay = replays.get(&raw).filter(|replay| **replay != attempt);
        let letter = Letter {
            raw,
            received_at: delivery.as_ref().map(|delivery| delivery.received_at),
            source: delivery.map(|delivery| delivery.source.to_owned()).unwrap_or_default(),
            key: key_of(record).into_owned(),
            reason,
            message,
            status: match replay {
                None => LetterStatus::Open,
                Some(replay) if replay.offset >= processed[&replay.partition] => LetterStatus::Replaying,
                Some(_) => LetterStatus::Resolved,
            },
        };
        // The attempt that is open is the latest.
        if letter.status == LetterStatus::Open || !letters.contains_key(&raw) {
            letters.insert(raw, letter);
        }
        Ok(())
    })?;
    let mut letters: Vec<_> = letters.into_values().filter(|letter| filter.admits(letter)).collect();
    letters.sort_by_key(|letter| (letter.received_at, letter.raw));
    Ok(letters)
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
