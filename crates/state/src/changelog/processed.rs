//! What the progress records say, for commands that run beside the processors.

use hookfold_kafka::{Scan, ScanError, Settings, Topic, TopicIds};
use rdkafka::Message;

use super::progress::{PROGRESS_KEY, Progress};
use crate::scans;

/// A partition's last progress record. Every field is at its default if the partition has none.
pub fn read_progress(kafka: &Settings, partition: i32) -> Result<Progress, ScanError> {
    read_progress_with(&mut scans::for_short_reads(kafka)?, partition)
}

/// The same on an existing scan's connections. The scan stops what it was reading.
pub fn read_progress_with(scan: &mut Scan, partition: i32) -> Result<Progress, ScanError> {
    Ok(last_progress(scan, partition)?.unwrap_or_default())
}

/// The first offset of `raw` whose outcome has not been committed. The group's offset would say the same, but it expires.
pub fn processed_until(kafka: &Settings, partition: i32) -> Result<i64, ScanError> {
    Ok(read_progress(kafka, partition)?.next_offset)
}

/// Each topic that is not as the processors left it, with what happened to it. Every topic must exist.
pub fn damaged_topics(kafka: &Settings) -> Result<Vec<(Topic, &'static str)>, ScanError> {
    let mut scan = scans::for_short_reads(kafka)?;
    let ids = TopicIds::fetch(scan.client(), kafka)?;
    let mut found = Vec::new();
    for partition in 0..kafka.partitions {
        let has_orders = scan.find_last((Topic::OrderState, partition), 0, |_| Some(()))?.is_some();
        let Some(progress) = last_progress(&mut scan, partition)? else {
            if has_orders {
                found.push((Topic::Changelog, "has lost its records"));
            }
            continue;
        };
        let replaced = ids.replaced_since(&progress.topic_ids).filter(|topic| topic.is_required());
        found.extend(replaced.map(|topic| (topic, "was deleted and made again")));
        if scan.watermarks().of(Topic::Changelog, partition)?.start > progress.changelog_start {
            found.push((Topic::Changelog, "has lost its first records"));
        }
    }
    found.sort_unstable();
    found.dedup();
    Ok(found)
}

fn last_progress(scan: &mut Scan, partition: i32) -> Result<Option<Progress>, ScanError> {
    scan.find_last((Topic::Changelog, partition), 0, |record| {
        Progress::decode(record.payload().filter(|_| record.key() == Some(PROGRESS_KEY))?).ok()
    })
}
