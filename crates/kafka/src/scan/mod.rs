//! Reads a topic without joining a group.
//!
//! Bytes that fail their checksum are never passed on, and never passed over unless an operator has recorded
//! a skip of them.

mod damage;
mod error;
mod log_reader;
mod notes;
mod range;
mod reader;

use rdkafka::{ClientConfig, Offset};

pub use damage::is_damage;
pub use error::ScanError;
pub use log_reader::LogReader;
pub use notes::{Note, Notes};
pub use range::OffsetRange;
pub use reader::{Scan, SkipPolicy};

use crate::{Settings, Topic};

impl Scan {
    /// Reads committed records, starting each partition at the given offset.
    pub fn new(
        settings: &Settings,
        topic: Topic,
        starts: impl IntoIterator<Item = (i32, Offset)>,
    ) -> Result<Self, ScanError> {
        let mut scan = Self::idle(settings, settings.consumer(&[]))?;
        scan.open(topic, starts)?;
        Ok(scan)
    }

    /// Every partition, from its first record.
    pub fn whole(settings: &Settings, topic: Topic) -> Result<Self, ScanError> {
        Self::new(settings, topic, (0..settings.partitions).map(|partition| (partition, Offset::Beginning)))
    }

    /// An idle scan for many short reads. Each read's first fetch waits behind the last one's, which finds nothing.
    pub fn for_short_reads(settings: &Settings) -> Result<Self, ScanError> {
        Self::idle(settings, settings.consumer(&[("fetch.wait.max.ms", "10")]))
    }

    /// A scan with its own client settings, which reads nothing until it is opened.
    pub fn idle(settings: &Settings, config: ClientConfig) -> Result<Self, ScanError> {
        Self::with_skip_policy(settings, config, |settings, range| {
            Ok(Notes::read_if_allowed(settings, range.partition)?.skip(range))
        })
    }
}
