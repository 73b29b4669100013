//! Carries a prefix's state into a new one without refolding it: the states and identities, the notes of how they
//! were keyed, and the dead letters that are not finished with.

use hookfold_kafka::{Scan, Settings, Topic, TopicIds, headers_of, with_header};
use hookfold_processor::{CARRIED_HEADER, Destination, Snapshot, carried_header, keying_changes};
use hookfold_providers::Unreadable;
use rdkafka::message::OwnedHeaders;
use rdkafka::{Message, Offset};

use super::copier::Copier;
use super::origin::Seed;
use crate::cluster::Cluster;
use crate::copy::Copied;
use crate::error::{Error, Result};
use crate::letter_records::{LetterRecord, LetterStatus};
use crate::letters::{LetterFilter, each_letter};
use crate::marks::Marks;
use crate::progress::{OnProgress, Progress, Stage, each_record};
use crate::sorter::Sorter;
use crate::writer::Writer;

pub(super) fn ensure_same_keys(live: &Cluster) -> Result<()> {
    let change = keying_changes(&live.kafka, &live.catalogue)?.changes.pop_first();
    change.map_or(Ok(()), |(source, change)| Err(Error::Rekeyed(source, change)))
}

pub(super) fn carry_state(
    snapshot: &Snapshot,
    from: &Settings,
    to: &Settings,
    progress: OnProgress,
) -> Result<Seed> {
    let seed = Seed { raw: snapshot.next_offsets(), order_state: Marks::new(from)?.ends(Topic::OrderState)? };
    carry_keyings(from, to, progress)?;

    let topic_ids = TopicIds::fetch(Scan::idle(to, to.consumer(&[]))?.client(), to)?;
    let destination =
        Destination { kafka: to, topic_ids, changelog_ends: Marks::new(to)?.ends(Topic::Changelog)? };
    let (mut writer, mut done, total) =
        (Writer::new(to, Topic::Changelog)?, 0, snapshot.approximate_records());
    snapshot.seed(&destination, |partition, key, value| {
        done = total.min(done + 1);
        progress(Progress { stage: Stage::Seeding, done, total });
        writer.send_to(partition, key, OwnedHeaders::new(), value)?;
        writer.confirm_now_and_then()
    })?;
    writer.confirm().map(|_| seed)
}

/// Without them, a definition could change its keys in the new prefix unnoticed. A note that comes twice is void.
fn carry_keyings(from: &Settings, to: &Settings, progress: OnProgress) -> Result<()> {
    let mut writer = Writer::new(to, Topic::Replays)?;
    each_record(
        Scan::new(from, Topic::Replays, [(0, Offset::Beginning)])?,
        Topic::Replays,
        progress,
        |record| match record.key().filter(|key| key.starts_with(b"keying ")).zip(record.payload()) {
            Some((key, value)) => writer.send_to(0, key, OwnedHeaders::new(), value),
            None => Ok(()),
        },
    )?;
    writer.confirm().map(drop)
}

/// Each open or dismissed letter from before the snapshot becomes a raw record that is a dead letter again.
pub(super) fn carry_letters(
    live: &Cluster,
    seed: &Seed,
    copier: &mut Copier,
    progress: OnProgress,
) -> Result<()> {
    let marks = Marks::new(&live.kafka)?;
    (0..live.kafka.partitions).try_for_each(|id| marks.await_transactions(Topic::DeadLetter, id))?;
    let mut due = Sorter::new();
    each_letter(
        live,
        &LetterFilter::default(),
        progress,
        |_, _| (),
        |letter, attempts| {
            let (first, is_unfinished) =
                (&attempts[0], matches!(letter.status, LetterStatus::Open | LetterStatus::Dismissed));
            if is_unfinished && seed.raw.get(first.failed.partition as usize) > Some(&first.failed.offset) {
                due.push((
                    first.place,
                    carried_header(&Unreadable { reason: letter.reason, message: letter.message }),
                ))?;
            }
            Ok(())
        },
    )?;

    let mut due = due.sorted()?;
    for partition in 0..live.kafka.partitions {
        let Some((start, _)) = due.peek().filter(|(place, _)| place.partition == partition) else { continue };
        let scan = Scan::new(&live.kafka, Topic::DeadLetter, [(partition, Offset::Offset(start.offset))])?;
        each_record(scan, Topic::DeadLetter, progress, |record| {
            while let Some((place, why)) =
                due.next_if(|(place, _)| place.partition == partition && place.offset <= record.offset())?
            {
                if let Some(letter) =
                    LetterRecord::read(headers_of(record)).filter(|_| place.offset == record.offset())
                {
                    let copy = Copied::of(record, letter.raw, &live.catalogue, &copier.erased);
                    copier.send(Copied {
                        headers: with_header(copy.headers, (CARRIED_HEADER, why.as_bytes())),
                        ..copy
                    })?;
                }
            }
            Ok(())
        })?;
        // Retention has just removed these.
        while due.next_if(|(place, _)| place.partition == partition)?.is_some() {}
    }
    copier.confirm()
}
