//! What a rebuilt prefix remembers of where it came from, and how far the move has got.
//!
//! It is the last record with the key `origin` in partition 0 of the new prefix's `replays` topic. The value is
//! `1 JSON`, where 1 is the format's version. Each list of offsets has one for each partition.

use hookfold_kafka::{Probe, Scan, Settings, Topic};
use rdkafka::message::OwnedHeaders;
use rdkafka::{Message, Offset};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::writer::Writer;

const KEY: &str = "origin";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Origin {
    pub prefix: String,
    pub raw_topic_id: Option<String>,
    pub new_raw_topic_id: Option<String>,
    /// Where the old `raw` ended when the move began.
    pub began_at: Vec<i64>,
    /// The old `raw` needs no copying before these offsets.
    pub next: Vec<i64>,
    /// The new `raw` has no copy of anything from `next` on before these.
    pub unseen: Vec<i64>,
    /// Only for a rebuild from state.
    pub seed: Option<Seed>,
    pub phase: Phase,
}

/// Where the snapshot stood in the old prefix.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Seed {
    pub raw: Vec<i64>,
    /// Every revision that it accounts for is before these offsets.
    pub order_state: Vec<i64>,
    /// About how many it had, for showing progress.
    pub records: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Phase {
    CarryingState,
    CarryingLetters,
    /// Raw has lost its start, so the deletions that were there must be made again.
    LackingDeletions,
    Copying,
    /// The states agree, or an operator has accepted the differences.
    Compared,
    /// Fulfilment has been told to switch.
    Offered,
    Abandoned,
}

impl Origin {
    pub(super) fn read(to: &Settings) -> Result<Option<Self>> {
        if Probe::new(to)?.partitions(Topic::Replays)?.is_none() {
            return Ok(None);
        }
        let (mut scan, mut last) = (Scan::new(to, Topic::Replays, [(0, Offset::Beginning)])?, None);
        while let Some(record) = scan.next_record()? {
            if record.key() == Some(KEY.as_bytes()) {
                last = record.payload().map(Self::decode);
            }
        }
        last.map(|origin| origin.ok_or_else(|| Error::LaterOrigin(to.prefix.clone()))).transpose()
    }

    pub(super) fn write(&self, to: &Settings) -> Result<()> {
        let mut writer = Writer::new(to, Topic::Replays)?;
        writer.send_to(0, KEY, OwnedHeaders::new(), self.encode().as_bytes())?;
        writer.confirm().map(drop)
    }

    fn encode(&self) -> String {
        format!("1 {}", serde_json::to_string(self).expect("an origin is plain data"))
    }

    fn decode(value: &[u8]) -> Option<Self> {
        serde_json::from_slice(value.strip_prefix(b"1 ")?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_of_format_1_is_written_and_read() {
        let sample = r#"1 {"prefix":"old","raw_topic_id":"a","new_raw_topic_id":"b","began_at":[7],"next":[9],"unseen":[1,2],"seed":{"raw":[8],"order_state":[5],"records":4},"phase":"carrying_letters"}"#;
        let origin = Origin::decode(sample.as_bytes()).unwrap();
        assert_eq!((origin.phase, origin.encode().as_str()), (Phase::CarryingLetters, sample));
        assert_eq!(Origin::decode(sample.replacen('1', "2", 1).as_bytes()), None);
    }
}
