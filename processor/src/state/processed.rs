//! How far the processors have got, for commands that run beside them.

use hookfold_kafka::{Scan, ScanError, Settings, Topic};
use rdkafka::{Message, Offset};

use super::progress::{PROGRESS_KEY, Progress};
use crate::fold::records;

/// The first raw offset of `partition` whose outcome has not been committed.
///
/// It comes from the changelog, since the group's offsets expire. Every transaction ends with a progress
/// record, so only aborted ones can put it far from the end.
pub fn processed_until(kafka: &Settings, partition: i32) -> Result<i64, ScanError> {
    let mut tail = 16;
    loop {
        let mut scan = Scan::new(kafka, Topic::Changelog, [(partition, Offset::OffsetTail(tail))])?;
        let is_whole = scan.remaining() < tail as u64;
        let mut latest = None;
        while let Some(record) = scan.next_record()? {
            if record.key() == Some(PROGRESS_KEY) {
                latest = records::decode::<Progress>(record.payload().unwrap_or_default()).ok();
            }
        }
        if latest.is_some() || is_whole {
            return Ok(latest.map_or(0, |progress| progress.next_offset));
        }
        tail *= 64;
    }
}
