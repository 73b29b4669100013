//! What operators have asked for, kept in the `replays` topic on the partition that it concerns.
//!
//! | key | value |
//! |---|---|
//! | `skip raw 3:120-125` | `1 TIME` |
//! | `repair 3` | `1 TIME LINEAGE TOPIC_IDS` |
//!
//! 1 is the format's version, and TIME is in Unix milliseconds.

use hookfold_schemas::Timestamp;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{Message, Offset};

use super::error::ScanError;
use super::range::OffsetRange;
use super::reader::Scan;
use crate::{Settings, Topic};

#[derive(Debug, Clone, PartialEq)]
pub enum Note {
    /// Readers may pass over these offsets where they cannot read them.
    Skip(OffsetRange),
    /// It holds only for the topics as they were then, and a repair changes the lineage, so it is used once.
    Repair { partition: i32, lineage: u64, topic_ids: u64 },
}

/// One partition's notes, each with the time at which it was made.
#[derive(Debug, Default)]
pub struct Notes(pub Vec<(Note, Timestamp)>);

impl Note {
    pub fn partition(&self) -> i32 {
        match self {
            Self::Skip(OffsetRange { partition, .. }) | Self::Repair { partition, .. } => *partition,
        }
    }

    /// Its key and value.
    pub fn encode(&self, Timestamp(time): Timestamp) -> (String, String) {
        match self {
            Self::Skip(range) => (format!("skip {range}"), format!("1 {time}")),
            Self::Repair { partition, lineage, topic_ids } => {
                (format!("repair {partition}"), format!("1 {time} {lineage} {topic_ids}"))
            }
        }
    }

    fn decode(key: &[u8], value: &[u8]) -> Option<(Self, Timestamp)> {
        let text = format!("{} {}", str::from_utf8(key).ok()?, str::from_utf8(value).ok()?);
        let (note, time) = match text.split(' ').collect::<Vec<_>>()[..] {
            ["skip", topic, offsets, "1", time, ..] => {
                (Self::Skip(OffsetRange::parse(Topic::named(topic)?, offsets)?), time)
            }
            ["repair", partition, "1", time, lineage, ids, ..] => {
                let (lineage, topic_ids) = (lineage.parse().ok()?, ids.parse().ok()?);
                (Self::Repair { partition: partition.parse().ok()?, lineage, topic_ids }, time)
            }
            _ => return None,
        };
        Some((note, Timestamp(time.parse().ok()?)))
    }
}

impl Notes {
    pub fn read(settings: &Settings, partition: i32) -> Result<Self, ScanError> {
        // A note that is lost to damage only leaves a reader stopped, so this one reader goes on.
        let mut scan = Scan::with_skip_policy(settings, settings.consumer(&[]), |_, _| Ok(true))?;
        scan.open(Topic::Replays, [(partition, Offset::Beginning)])?;
        let mut notes = Vec::new();
        while let Some(record) = scan.next_record()? {
            notes
                .extend(record.key().zip(record.payload()).and_then(|(key, value)| Note::decode(key, value)));
        }
        Ok(Self(notes))
    }

    /// Earlier releases gave the processor no right to read them, and it runs without.
    pub fn read_if_allowed(settings: &Settings, partition: i32) -> Result<Self, ScanError> {
        match Self::read(settings, partition) {
            Err(error) if error.is_unauthorised() => {
                tracing::warn!(
                    "{error}; until the ACLs in docs/deploying.md are granted, no skip or repair takes effect"
                );
                Ok(Self::default())
            }
            Err(ScanError::Kafka(_, KafkaError::MetadataFetch(RDKafkaErrorCode::UnknownPartition))) => {
                Ok(Self::default())
            }
            notes => notes,
        }
    }

    /// Whether an operator has allowed all of `range` to be passed over.
    pub fn skip(&self, range: &OffsetRange) -> bool {
        self.0.iter().any(|(note, _)| matches!(note, Note::Skip(skip) if skip.covers(range)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_of_format_1_are_written_and_read() {
        let skip = Note::Skip(OffsetRange { topic: Topic::OrderState, partition: 3, offsets: 120..126 });
        let repair = Note::Repair { partition: 3, lineage: 71, topic_ids: 9 };
        for (note, key, value) in
            [(skip, "skip order-state 3:120-125", "1 17"), (repair, "repair 3", "1 17 71 9")]
        {
            assert_eq!(note.encode(Timestamp(17)), (key.to_owned(), value.to_owned()));
            assert_eq!(Note::decode(key.as_bytes(), value.as_bytes()), Some((note, Timestamp(17))));
        }
        assert_eq!(Note::decode(b"3:71", b"1 3:72"), None);
        assert_eq!(Note::decode(b"skip raw 3:1-2", b"2 17"), None);
    }
}
