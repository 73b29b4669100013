//! Every keying under which a source has had an event, in partition 0 of the `replays` topic.
//!
//! They are in one partition, since a changed key leads to another partition than the first delivery's.
//!
//! | key | value |
//! |---|---|
//! | `keying SOURCE ID` | `1 AFTER JSON` |
//!
//! ID is random. AFTER is the ID of the source's last note that the writer had seen, or 0. A note is void if another
//! came between, since its writer has then not judged its definition against that one.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use hookfold_kafka::{Client, ClientError, Scan, ScanError, Settings, Topic};
use hookfold_providers::Keying;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientContext, Message, Offset};

/// Short, since restores wait meanwhile.
/// How the key of each such note in `replays` begins.
pub const KEYING_NOTE_PREFIX: &str = "keying ";
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Note {
    pub source: String,
    pub id: u64,
    pub after: u64,
    pub keying: Keying,
}

/// Each source's notes in order, without the void ones.
#[derive(Debug, Default)]
pub(super) struct Notes(pub BTreeMap<String, Vec<Note>>);

#[derive(Debug, thiserror::Error)]
pub enum NoteError {
    #[error(transparent)]
    Read(#[from] ScanError),
    #[error("cannot write to {0}: {1}")]
    Write(String, KafkaError),
    #[error("the note {0:?} is of a later release; upgrade this one")]
    Later(String),
    #[error("still looking through the changelog for earlier records of the source {0}")]
    Surveying(String),
}

impl NoteError {
    /// The cause and the remedy, if waiting will not help.
    pub(super) fn lasting(&self) -> Option<String> {
        Some(format!("{self}; {}", self.remedy()?))
    }

    fn remedy(&self) -> Option<&'static str> {
        match self {
            Self::Later(_) => Some("replace the processor"),
            Self::Read(ScanError::Damaged(_) | ScanError::DamagedSomewhere(_)) => {
                Some("after that, send the processor SIGHUP")
            }
            _ => self.missing_grant_or_topic(),
        }
    }

    /// The remedy, if that is the cause. Built-in providers need neither.
    pub(super) fn missing_grant_or_topic(&self) -> Option<&'static str> {
        use RDKafkaErrorCode::{TopicAuthorizationFailed, UnknownPartition, UnknownTopicOrPartition};
        let (Self::Read(ScanError::Kafka(_, error)) | Self::Write(_, error)) = self else { return None };
        match error.rdkafka_error_code()? {
            TopicAuthorizationFailed => {
                Some("grant the ACLs in docs/deploying.md, send the processor SIGHUP")
            }
            UnknownPartition | UnknownTopicOrPartition => Some("restart the processor to create the topic"),
            _ => None,
        }
    }
}

impl Note {
    fn encode(&self) -> (String, String) {
        let json = serde_json::to_string(&self.keying).expect("a keying is plain text");
        (format!("{KEYING_NOTE_PREFIX}{} {}", self.source, self.id), format!("1 {} {json}", self.after))
    }

    /// `name` is the key without its first word.
    fn decode(name: &str, value: &[u8]) -> Option<Self> {
        let (source, id) = name.rsplit_once(' ')?;
        let (after, json) = str::from_utf8(value).ok()?.strip_prefix("1 ")?.split_once(' ')?;
        let keying = serde_json::from_str(json).ok()?;
        Some(Self { source: source.to_owned(), id: id.parse().ok()?, after: after.parse().ok()?, keying })
    }

    pub(super) fn write(&self, kafka: &Settings) -> Result<(), NoteError> {
        let (topic, (key, value)) = (kafka.topic(Topic::Replays), self.encode());
        let config = kafka.producer(&[("linger.ms", "0")]);
        let producer: Client<BaseProducer<Receipt>> = kafka
            .open_with(&config, Receipt::default())
            .map_err(|error| ScanError::from(ClientError::from(error)))?;
        let sent = producer.send(BaseRecord::to(&topic).partition(0).key(&key).payload(&value));
        let flushed = sent.map_err(|(error, _)| error).and_then(|()| producer.flush(2 * PATIENCE));
        let refusal = producer.context().0.lock().expect("no panic while locked").take();
        refusal.map_or(flushed, Err).map_err(|error| NoteError::Write(topic, error))
    }
}

impl Notes {
    pub(super) fn read(kafka: &Settings) -> Result<Self, NoteError> {
        Self::read_with(Scan::for_short_reads(kafka)?)
    }

    /// For the restore thread, which tries again.
    pub(super) fn read_briefly(kafka: &Settings) -> Result<Self, NoteError> {
        Self::read_with(Scan::for_short_reads(kafka)?.with_timeout(PATIENCE))
    }

    fn read_with(mut scan: Scan) -> Result<Self, NoteError> {
        scan.open(Topic::Replays, [(0, Offset::Beginning)])?;
        let mut notes = Self::default();
        while let Some(record) = scan.next_record()? {
            let key = hookfold_kafka::key_of(&record);
            if let Some((name, value)) = key.strip_prefix(KEYING_NOTE_PREFIX).zip(record.payload()) {
                notes.add(Note::decode(name, value).ok_or_else(|| NoteError::Later(key.to_string()))?);
            }
        }
        Ok(notes)
    }

    /// One that follows a note which has since been lost still counts.
    fn add(&mut self, note: Note) {
        let earlier = self.0.entry(note.source.clone()).or_default();
        let is_void = earlier.split_last().is_some_and(|(_, before_the_last)| {
            note.after == 0 || before_the_last.iter().any(|earlier| earlier.id == note.after)
        });
        if !is_void {
            earlier.push(note);
        }
    }

    pub(super) fn of(&self, source: &str) -> &[Note] {
        self.0.get(source).map_or(&[], Vec::as_slice)
    }
}

/// Why the record was refused, if it was.
#[derive(Default)]
struct Receipt(Mutex<Option<KafkaError>>);

impl ClientContext for Receipt {}

impl ProducerContext for Receipt {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        *self.0.lock().expect("no panic while locked") =
            result.as_ref().err().map(|(error, _)| error.clone());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const JSON: &str = r#"{"provider":"acme","type_at":["/type"],"type":"paid","event":"order.completed","id":["/data/id"],"identity":[["/id","header:x"]],"choice":"01ba4719c80b6fe9"}"#;

    fn note(id: u64, after: u64) -> Note {
        Note::decode(&format!("shop {id}"), format!("1 {after} {JSON}").as_bytes()).unwrap()
    }

    #[test]
    fn a_note_of_format_1_is_written_and_read() {
        assert_eq!(note(7, 3).encode(), ("keying shop 7".to_owned(), format!("1 3 {JSON}")));
        assert_eq!(Note::decode("shop 7", format!("2 3 {JSON}").as_bytes()), None);
    }

    #[test]
    fn of_two_notes_that_raced_only_the_first_counts() {
        let mut notes = Notes::default();
        // The note 9 has been lost.
        for (id, after) in [(1, 0), (2, 0), (3, 1), (4, 1), (5, 3), (6, 9)] {
            notes.add(note(id, after));
        }
        assert_eq!(notes.of("shop").iter().map(|note| note.id).collect::<Vec<_>>(), [1, 3, 5, 6]);
    }
}
