//! Copies one prefix's raw topic to another's, keyed afresh. Each record is copied once, however often
//! this runs and wherever it was interrupted.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};

use hookfold_kafka::{Scan, Settings, Topic, headers_of, key_of, position_of, read_delivery, with_header};
use hookfold_providers::{Catalogue, Identified, Read, STAMP_HEADER};
use hookfold_schemas::{Delivery, RawPosition, Timestamp};
use rdkafka::message::{BorrowedMessage, OwnedHeaders};
use rdkafka::{Message, Offset};

use crate::error::{Error, Result};
use crate::progress::{OnProgress, Stage, each_record};
use crate::writer::Writer;

/// `PREFIX PARTITION:OFFSET` of the record that was copied.
pub(crate) const ORIGIN_HEADER: &str = "copy_of";
const CONFIRM_EVERY: usize = 20_000;

/// Returns how many records were copied this time.
pub(crate) fn copy_raw(
    from: &Settings,
    to: &Settings,
    catalogue: &Catalogue,
    stop: &AtomicBool,
    progress: OnProgress,
) -> Result<u64> {
    let copied_before = copied_so_far(from, to, progress)?;
    let scans = (0..from.partitions).map(|id| Ok(Scan::new(from, Topic::Raw, [(id, Offset::Beginning)])?));
    let mut merge = Merge::new(scans.collect::<Result<_>>()?, catalogue.clone())?;
    let total = merge.remaining();
    let (mut writer, mut copied) = (Writer::new(to, Topic::Raw)?, 0);
    while let Some(Original { origin, key, headers, body, .. }) = merge.next()? {
        if stop.load(Ordering::Relaxed) {
            return Err(Error::Interrupted);
        }
        progress(Stage::Copying.with_remaining(merge.remaining(), total));
        if copied_before.get(&(origin.partition, to.partition_of(key.as_bytes()))) >= Some(&origin.offset) {
            continue;
        }
        let mark = format!("{} {origin}", from.prefix);
        writer.send(&key, with_header(headers, (ORIGIN_HEADER, mark.as_bytes())), &body)?;
        copied += 1;
        if writer.unconfirmed() == CONFIRM_EVERY {
            writer.confirm()?;
        }
    }
    writer.confirm()?;
    Ok(copied)
}

/// The last offset copied, for each pair of an old and a new partition.
fn copied_so_far(from: &Settings, to: &Settings, progress: OnProgress) -> Result<HashMap<(i32, i32), i64>> {
    let (mut copied, mut is_empty) = (HashMap::new(), true);
    each_record(Scan::whole(to, Topic::Raw)?, Topic::Raw, progress, |record| {
        is_empty = false;
        let origin = origin_of(record, &from.prefix);
        copied.extend(origin.map(|origin| ((origin.partition, record.partition()), origin.offset)));
        Ok(())
    })?;
    if !is_empty && copied.is_empty() {
        return Err(Error::PrefixInUse { topic: to.topic(Topic::Raw), origin: from.prefix.clone() });
    }
    Ok(copied)
}

/// The raw record of the prefix `from` that this record, or its raw record, is a copy of.
pub(crate) fn origin_of(record: &BorrowedMessage, from: &str) -> Option<RawPosition> {
    let (_, mark) = headers_of(record).find(|(name, _)| *name == ORIGIN_HEADER)?;
    let (prefix, position) = str::from_utf8(mark).ok()?.split_once(' ')?;
    position.parse().ok().filter(|_| prefix == from)
}

/// Whether the ingress took it for an event, and today's definitions ignore it or take it for a test.
pub(crate) fn is_event_now_ignored(catalogue: &Catalogue, delivery: &Delivery) -> bool {
    matches!(Identified::recorded(delivery), Some(Identified::Event(_)))
        && matches!(catalogue.read(delivery, RawPosition::default()), Ok(Read::Nothing(_)))
}

/// What is copied of a raw record.
struct Original {
    origin: RawPosition,
    received_at: Timestamp,
    key: String,
    headers: OwnedHeaders,
    body: Vec<u8>,
}

impl Original {
    fn of(record: &BorrowedMessage, catalogue: &Catalogue) -> Self {
        let delivery = read_delivery(record).ok();
        let (key, stamp) = match &delivery {
            // With the ingress's stamp it becomes a dead letter, rather than vanish.
            Some(delivery) if is_event_now_ignored(catalogue, delivery) => {
                (catalogue.entity_key(delivery), None)
            }
            Some(delivery) => catalogue.key_and_stamp(delivery),
            None => (key_of(record).into_owned(), None),
        };
        // Positions in the old prefix mean nothing in the new one, and today's definition replaces the ingress's.
        let is_stale = |name: &str| {
            [ORIGIN_HEADER, "replay_of"].contains(&name) || name == STAMP_HEADER && stamp.is_some()
        };
        let kept = headers_of(record).filter(|(name, _)| !is_stale(name));
        let stamp = stamp.as_ref().map(|stamp| (STAMP_HEADER, stamp.as_bytes()));
        Self {
            origin: position_of(record),
            key,
            received_at: delivery.map(|delivery| delivery.received_at).unwrap_or_default(),
            headers: kept.chain(stamp).fold(OwnedHeaders::new(), with_header),
            body: record.payload().unwrap_or_default().to_vec(),
        }
    }
}

/// Interleaves partitions by time of receipt. Otherwise a new partition's clock could run far ahead
/// between an event and its retry, and expire the identity that joins them.
struct Merge {
    scans: Vec<Scan>,
    catalogue: Catalogue,
    heads: Vec<Option<Original>>,
    order: BinaryHeap<Reverse<(Timestamp, usize)>>,
}

impl Merge {
    fn new(scans: Vec<Scan>, catalogue: Catalogue) -> Result<Self> {
        let mut merge =
            Self { heads: scans.iter().map(|_| None).collect(), scans, catalogue, order: BinaryHeap::new() };
        (0..merge.scans.len()).try_for_each(|index| merge.refill(index))?;
        Ok(merge)
    }

    fn refill(&mut self, index: usize) -> Result<()> {
        if let Some(record) = self.scans[index].next_record()? {
            let head = self.heads[index].insert(Original::of(&record, &self.catalogue));
            self.order.push(Reverse((head.received_at, index)));
        }
        Ok(())
    }

    fn next(&mut self) -> Result<Option<Original>> {
        let Some(Reverse((_, index))) = self.order.pop() else { return Ok(None) };
        let record = self.heads[index].take();
        self.refill(index)?;
        Ok(record)
    }

    fn remaining(&self) -> u64 {
        self.order.len() as u64 + self.scans.iter().map(Scan::remaining).sum::<u64>()
    }
}
