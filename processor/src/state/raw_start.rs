//! Finds the raw offset at which a partition can go on, and refuses to pass over anything unexplained.

use hookfold_kafka::{Notes, ScanError, Stretch, Topic};
use rdkafka::{Message, Offset};

use super::logs::Logs;
use super::setback::Setback;
use crate::metrics::METRICS;

/// The first offset, from `next_offset` on, that holds a committed record or is yet to be written.
pub(super) fn find(logs: &mut Logs, next_offset: i64) -> Result<i64, Setback> {
    let (partition, raw) = (logs.partition, logs.extent(Topic::Raw)?);
    if next_offset > raw.end {
        let name = logs.name(Topic::Raw);
        return Err(Setback::Inconsistent(format!("{name} ends before records that were processed")));
    }
    let from = next_offset.max(raw.start);
    let found = first_committed(logs, from)?;
    let markers = explain_gap(logs, from, found)?;

    if from > next_offset {
        let lost = from - next_offset;
        tracing::error!(
            partition,
            lost,
            "raw records were deleted before they were processed; check the topic's retention"
        );
        METRICS.raw_lost.inc_by(lost as u64);
    }
    if found > from {
        tracing::warn!(partition, from, to = found, "passing over raw offsets that hold no readable record");
        METRICS.raw_gaps.inc_by(markers);
    }
    Ok(found)
}

fn first_committed(logs: &mut Logs, from: i64) -> Result<i64, Setback> {
    let scan = &mut logs.readers.committed;
    scan.open(Topic::Raw, [(logs.partition, Offset::Offset(from))])?;
    let end = from + scan.remaining() as i64;
    Ok(scan.next_record()?.map_or(end, |record| record.offset()))
}

/// hookfold writes `raw` without gaps. Another writer's transactions leave aborted records, and one empty
/// offset for each marker, which this counts. Any longer hole is damage, unless an operator has skipped it.
fn explain_gap(logs: &mut Logs, from: i64, to: i64) -> Result<u64, Setback> {
    if from == to {
        return Ok(0);
    }
    let (partition, scan) = (logs.partition, &mut logs.readers.uncommitted);
    scan.open(Topic::Raw, [(partition, Offset::Offset(from))])?;
    let (mut expected, mut markers) = (from, 0);
    while expected < to {
        let found = scan.next_record()?.map_or(to, |record| record.offset().min(to));
        if found > expected {
            let hole = Stretch { topic: Topic::Raw, partition, offsets: expected..found };
            if Notes::read_if_allowed(logs.kafka, partition)?.skip(&hole) {
                tracing::warn!("passing over {hole}, as an operator has asked");
            } else if found == expected + 1 {
                markers += 1;
            } else {
                return Err(ScanError::Damaged(hole).into());
            }
        }
        expected = expected.max(found + 1);
    }
    Ok(markers)
}
