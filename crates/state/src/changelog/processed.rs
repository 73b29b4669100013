//! What the progress records say, for commands that run beside the processors.

use hookfold_kafka::{Scan, ScanError, Settings, Topic, TopicIds};
use rdkafka::Message;

use crate::changelog::progress::{Outcomes, PROGRESS_KEY, Progress};
use crate::scans;

/// How far one partition has been processed, and which part of its topics that speaks for.
#[derive(Debug, Clone, Copy, Default)]
pub struct Processed {
    /// The first raw offset whose outcome has not been committed.
    pub next_offset: i64,
    /// Tells this history of the partition from those before a repair. 0 if there is no progress.
    pub lineage: u64,
    /// How many partitions the topics had. 0 if there is no progress.
    pub partitions: i32,
    /// A repair wrote the whole state again from this offset on.
    pub changelog_start: i64,
    /// Whether some of the state came from another `raw` topic: one since deleted, or another prefix's.
    pub has_earlier_raw: bool,
    /// Whether states that a rebuild carried here are yet to reach their topics.
    pub is_unpublished: bool,
    pub events: Outcomes,
    pub dead_letters: Outcomes,
}

/// It comes from the changelog, since the group's offsets expire.
pub fn processed(kafka: &Settings, partition: i32) -> Result<Processed, ScanError> {
    processed_by(&mut scans::for_short_reads(kafka)?, partition)
}

/// The same, on a scan's own connections. It leaves what it was reading.
pub fn processed_by(scan: &mut Scan, partition: i32) -> Result<Processed, ScanError> {
    let Progress {
        next_offset,
        lineage,
        partitions,
        changelog_start,
        has_earlier_raw,
        is_unpublished,
        events,
        dead_letters,
        ..
    } = latest(scan, partition)?.unwrap_or_default();
    Ok(Processed {
        next_offset,
        lineage,
        partitions,
        changelog_start,
        has_earlier_raw,
        is_unpublished,
        events,
        dead_letters,
    })
}

pub fn processed_until(kafka: &Settings, partition: i32) -> Result<i64, ScanError> {
    Ok(processed(kafka, partition)?.next_offset)
}

/// Each topic that is not as the processors left it, with what happened to it. Every topic must exist.
pub fn damaged_topics(kafka: &Settings) -> Result<Vec<(Topic, &'static str)>, ScanError> {
    let (mut scan, mut found) = (scans::for_short_reads(kafka)?, Vec::new());
    let ids = TopicIds::fetch(scan.client(), kafka)?;
    for partition in 0..kafka.partitions {
        let has_orders = scan.find_last((Topic::OrderState, partition), 0, |_| Some(()))?.is_some();
        let Some(progress) = latest(&mut scan, partition)? else {
            found.extend(has_orders.then_some((Topic::Changelog, "has lost its records")));
            continue;
        };
        let replaced = ids.replaced_since(&progress.topic_ids).filter(|topic| *topic != Topic::Replays);
        found.extend(replaced.map(|topic| (topic, "was deleted and made again")));
        if scan.watermarks().of(Topic::Changelog, partition)?.start > progress.changelog_start {
            found.push((Topic::Changelog, "has lost its first records"));
        }
    }
    found.sort_unstable();
    found.dedup();
    Ok(found)
}

fn latest(scan: &mut Scan, partition: i32) -> Result<Option<Progress>, ScanError> {
    scan.find_last((Topic::Changelog, partition), 0, |record| {
        Progress::decode(record.payload().filter(|_| record.key() == Some(PROGRESS_KEY))?).ok()
    })
}
