//! Reads a topic without joining a group.
//!
//! Bytes that fail their checksum are never passed on, and never passed over unless an operator has recorded
//! a skip of them.

mod damage;
mod error;
mod log_reader;
mod range;
mod reader;

use hookfold_entities::Topic;
use rdkafka::Offset;

pub use damage::is_damage;
pub use error::ScanError;
pub use log_reader::LogReader;
pub use range::OffsetRange;
pub use reader::{Scan, SkipPolicy};

use crate::Settings;

impl Scan {
    /// Reads committed records from the given offsets, and passes over nothing.
    pub fn new(
        settings: &Settings,
        topic: Topic,
        starts: impl IntoIterator<Item = (i32, Offset)>,
    ) -> Result<Self, ScanError> {
        let mut scan = Self::with_skip_policy(settings, settings.consumer(&[]), |_, _| Ok(false))?;
        scan.open(topic, starts)?;
        Ok(scan)
    }
}
