//! The two ways back from bad data in Kafka. Each only leaves a note, on which the processors then act.

use hookfold_kafka::{Note, Notes, OffsetRange, Scan, ScanError, Topic, TopicIds};
use hookfold_schemas::Timestamp;
use hookfold_state::processed;
use rdkafka::message::OwnedHeaders;
use rdkafka::{Message, Offset};

use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::writer::Writer;

/// The note that lets every reader pass over `range`. It must be exactly what cannot be read, so that a
/// slip of the finger gives up nothing else.
pub fn plan_skip(cluster: &Cluster, range: OffsetRange) -> Result<Note> {
    let kafka = &cluster.kafka;
    check_partition(cluster, range.partition)?;
    if Notes::read(kafka, range.partition)?.skip(&range) {
        return Ok(Note::Skip(range));
    }
    let start = range.offsets.start;
    let mut scan = Scan::new(kafka, range.topic, [(range.partition, Offset::Offset(start))])?;
    let end = scan.ends().first().map_or(start, |(_, end)| *end);
    let first_record = match scan.next_record() {
        Err(ScanError::Damaged(found)) if found == range => return Ok(Note::Skip(range)),
        Err(ScanError::Damaged(found)) => return Err(Error::OtherDamage(found)),
        read => read?.map_or(end, |record| record.offset()),
    };
    if first_record < range.offsets.end { Err(Error::NotDamaged(range)) } else { Ok(Note::Skip(range)) }
}

/// The notes that ask for these partitions to be repaired. A processor ignores one for a sound partition.
pub fn plan_repair(cluster: &Cluster, partitions: impl IntoIterator<Item = i32>) -> Result<Vec<Note>> {
    let kafka = &cluster.kafka;
    let ids = TopicIds::fetch(Scan::idle(kafka, kafka.consumer(&[]))?.client(), kafka)?;
    if let Some(topic) = ids.missing().next() {
        return Err(Error::NoTopic(kafka.topic(topic)));
    }
    let note = |partition| {
        check_partition(cluster, partition)?;
        let lineage = match processed(kafka, partition) {
            Err(ScanError::Damaged(_)) => 0,
            found => found?.lineage,
        };
        Ok(Note::Repair { partition, lineage, topic_ids: ids.summary() })
    };
    partitions.into_iter().map(note).collect()
}

pub fn record_notes(cluster: &Cluster, notes: &[Note]) -> Result<()> {
    let mut writer = Writer::new(&cluster.kafka, Topic::Replays)?;
    for note in notes {
        let (key, value) = note.encode(Timestamp::now());
        writer.send_to(note.partition(), &key, OwnedHeaders::new(), value.as_bytes())?;
    }
    writer.confirm().map(drop)
}

fn check_partition(cluster: &Cluster, partition: i32) -> Result<()> {
    let count = cluster.kafka.partitions;
    if (0..count).contains(&partition) { Ok(()) } else { Err(Error::NoPartition { partition, count }) }
}
