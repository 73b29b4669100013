//! One Kafka transaction: the input offsets, then the outputs, then the changelog.

use std::ops::Range;
use std::sync::Arc;

use hookfold_entities::EntityKind;
use hookfold_fold::{BatchOutput, CARRIED_HEADER, NewDeadLetter};
use hookfold_kafka::{Topic, with_header};
use hookfold_providers::Stub;
use hookfold_schemas::DeadLetter;
use hookfold_state::{OFFSET_MARK, PROGRESS_KEY, Progress};
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::message::OwnedHeaders;
use rdkafka::{Offset, TopicPartitionList};

use super::producer::{Fate, Offsets, Producer};
use crate::crash_points;
use crate::input::raw_record::RawRecord;

/// One partition's part of a transaction.
#[derive(Clone, Copy)]
pub(crate) struct Work<'a> {
    pub folded: &'a BatchOutput,
    pub progress: &'a Progress,
    /// The raw records that it was made from.
    pub records: &'a [RawRecord],
    /// The changelog offset of the partition's last progress record.
    pub last_progress_at: Option<i64>,
}

/// With the changelog offset of each partition's progress record, if it committed.
pub(crate) type Ending = Result<Offsets, Failure>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("a transaction could not begin: {0}")]
    NotBegun(KafkaError),
    #[error("a transaction was given up: {0}")]
    NotWritten(KafkaError),
    #[error("a transaction was given up, because the changelog has become shorter")]
    ChangelogShrank,
    #[error("a transaction's outcome is unknown: {0}")]
    Unknown(KafkaError),
}

impl Failure {
    /// Once a record has been sent, only the topics can say what is committed.
    pub(crate) fn needs_restore(&self) -> bool {
        !matches!(self, Self::NotBegun(_))
    }
}

pub(super) fn run(
    producer: &Producer,
    batches: &[Work],
    proof: Arc<ConsumerGroupMetadata>,
) -> Result<(Offsets, Fate), Failure> {
    crash_points::point("before-offsets", || {});
    // Sending these first also spares a wait: the broker refuses a transaction's first request until it has
    // closed the last one, and librdkafka repeats this request sooner than it would a record's.
    let offsets = input_offsets(producer, batches);
    offsets.and_then(|offsets| producer.begin(offsets, proof)).map_err(Failure::NotBegun)?;
    crash_points::point("after-offsets", || {});

    let written = write(producer, batches).map_err(Failure::NotWritten)?;
    crash_points::point("after-produce", || {});
    // A progress record in a changelog that was cut or made anew would vouch for state that is not there.
    if batches.iter().any(|work| written.get(&work.folded.partition).copied() <= work.last_progress_at) {
        return Err(Failure::ChangelogShrank);
    }
    Ok((written, producer.commit().map_err(Failure::Unknown)?))
}

/// Every partition's, even if it has read nothing new, since the broker's check of them is the fence.
fn input_offsets(producer: &Producer, batches: &[Work]) -> KafkaResult<TopicPartitionList> {
    let mut offsets = TopicPartitionList::new();
    for work in batches {
        let mut offset = offsets.add_partition(producer.topic(Topic::Raw), work.folded.partition);
        offset.set_offset(Offset::Offset(work.progress.next_offset))?;
        offset.set_metadata(OFFSET_MARK);
    }
    Ok(offsets)
}

fn write(producer: &Producer, batches: &[Work]) -> KafkaResult<Offsets> {
    for work in batches {
        write_outputs(producer, work.folded)?;
        write_dead_letters(producer, work)?;
    }
    crash_points::point("after-outputs", || _ = producer.drain());
    batches.iter().try_for_each(|work| write_changelog(producer, work))?;
    producer.drain()
}

fn write_outputs(producer: &Producer, folded: &BatchOutput) -> KafkaResult<()> {
    let bytes = |range: &Range<usize>| &folded.bytes[range.clone()];
    for topic in [Topic::Events].into_iter().chain(EntityKind::ALL.map(EntityKind::topic)) {
        let outputs = folded.outputs.iter().filter(|output| output.topic == topic);
        let records = outputs.map(|output| (bytes(&output.key), Some(bytes(&output.value))));
        producer.send_all(topic, folded.partition, records)?;
    }
    Ok(())
}

fn write_dead_letters(producer: &Producer, Work { folded, records, .. }: &Work) -> KafkaResult<()> {
    for NewDeadLetter { why, stub, .. } in &folded.dead_letters {
        let raw = &records[records.partition_point(|record| record.offset < why.raw.offset)];
        let kept =
            raw.headers().filter(|(name, _)| !DeadLetter::HEADERS.contains(name) && *name != CARRIED_HEADER);
        let stub = stub.as_ref().map(Stub::body);
        let (mut headers, body) = match &stub {
            Some(stub) => (Stub::headers(kept).fold(OwnedHeaders::new(), with_header), &stub[..]),
            None => (kept.fold(OwnedHeaders::new(), with_header), raw.body()),
        };
        why.write_headers(|name, value| headers = with_header(std::mem::take(&mut headers), (name, value)));
        producer.send_with_headers(Topic::DeadLetter, folded.partition, (raw.key(), body), headers)?;
    }
    Ok(())
}

fn write_changelog(producer: &Producer, Work { folded, progress, .. }: &Work) -> KafkaResult<()> {
    let changes = folded.changes.iter().map(|(key, value)| (&**key, value.as_deref()));
    producer.send_all(Topic::Changelog, folded.partition, changes)?;
    producer.send_tracked(Topic::Changelog, folded.partition, (PROGRESS_KEY, &progress.encode()))
}
