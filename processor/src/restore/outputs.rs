//! Reads back what a partition has published, to prove that its state accounts for all of it.
//!
//! Outputs are written in order. So if any lies beyond the progress record, the last one does.

use hookfold_fold::StoredState;
use hookfold_kafka::{ScanError, Topic, headers_of};
use hookfold_schemas::{DatumReader, DeadLetter, Event, Frame, OrderState, Record, UserState};
use hookfold_state::{
    Digest, Logs, PartitionStore, Progress, RestoreError, StoreError, changelog_lost, last_record,
};
use rdkafka::Message;
use rdkafka::message::BorrowedMessage;

/// Reads a value that this release wrote, without asking a registry. Anything else is not ours.
pub(crate) struct OwnValues {
    events: DatumReader<Event>,
    users: DatumReader<UserState>,
    orders: DatumReader<OrderState>,
}

impl OwnValues {
    pub(crate) fn new() -> Self {
        fn reader<T: Record>() -> DatumReader<T> {
            T::reader(T::schema()).expect("the bundled schemas are valid")
        }
        Self { events: reader(), users: reader(), orders: reader() }
    }

    /// The entity's changelog key, and its state.
    pub(crate) fn state(&self, topic: Topic, record: &BorrowedMessage) -> Option<(Box<[u8]>, StoredState)> {
        let (key, datum) = (str::from_utf8(record.key()?).ok()?, datum(record)?);
        let state = match topic {
            Topic::UserState => StoredState::User((self.users)(datum).ok()?.into()),
            _ => StoredState::Order((self.orders)(datum).ok()?.into()),
        };
        Some((hookfold_fold::entity_key(key), state))
    }

    /// The raw offset that an event or dead letter was made from.
    pub(crate) fn origin(&self, topic: Topic, record: &BorrowedMessage) -> Option<i64> {
        match topic {
            Topic::Events => Some((self.events)(datum(record)?).ok()?.raw.offset),
            _ => Some(DeadLetter::read(headers_of(record))?.raw.offset),
        }
    }
}

fn datum<'a>(record: &'a BorrowedMessage) -> Option<&'a [u8]> {
    Frame::split(record.payload()?).ok().map(|(_, datum)| datum)
}

fn has_reached(store: &PartitionStore, key: &[u8], published: &StoredState) -> Result<bool, StoreError> {
    Ok(store.state(key)?.is_some_and(|stored| stored.revision() >= published.revision()))
}

/// Proves that the state accounts for the last outputs, and that `order-state` ends where it was left. A
/// partition that has never been processed has no store.
///
/// `order-state` is always read, since a completion must be neither repeated nor lost. A transaction commits
/// the group's offset before any output, so where that offset agrees the other topics need no reading.
pub(crate) fn prove(
    logs: &mut Logs,
    values: &OwnValues,
    (store, progress): (Option<&PartitionStore>, &Progress),
    group_offset: Option<i64>,
) -> Result<(), RestoreError> {
    const ALL: [Topic; 4] = [Topic::OrderState, Topic::UserState, Topic::Events, Topic::DeadLetter];
    let count = if group_offset == Some(progress.next_offset) { 1 } else { ALL.len() };
    for topic in ALL.into_iter().take(count) {
        logs.settled_extent(topic)?;
        let last = match last_output(logs, values, topic, progress) {
            // Earlier releases needed no right to read the other three, and nothing here suggests a gap.
            Err(error) if error.is_unauthorised() && group_offset <= Some(progress.next_offset) => continue,
            last => last?,
        };
        let (is_ahead, digest) = match last {
            None => (false, None),
            Some(Last::Outcome { raw_offset }) => (raw_offset >= progress.next_offset, None),
            Some(Last::State { key, state, digest }) => {
                let is_known = store.map(|store| has_reached(store, &key, &state)).transpose()?;
                (is_known != Some(true), Some(digest))
            }
        };
        if is_ahead {
            return Err(changelog_lost(logs, &format!("{} is ahead of it", logs.kafka.topic(topic))));
        }
        if topic == Topic::OrderState && progress.last_order.is_some() && progress.last_order != digest {
            return Err(RestoreError::Inconsistent(format!("{} has lost its end", logs.name(topic))));
        }
    }
    Ok(())
}

enum Last {
    Outcome { raw_offset: i64 },
    State { key: Box<[u8]>, state: StoredState, digest: Digest },
}

fn last_output(
    logs: &mut Logs,
    values: &OwnValues,
    topic: Topic,
    progress: &Progress,
) -> Result<Option<Last>, ScanError> {
    if matches!(topic, Topic::Events | Topic::DeadLetter) {
        return Ok(last_origin(logs, values, topic, progress)?.map(|raw_offset| Last::Outcome { raw_offset }));
    }
    last_record(&mut logs.readers.committed, (topic, logs.partition), 0, |record| {
        let (key, state) = values.state(topic, record)?;
        Some(Last::State { key, state, digest: Digest::of(record.key()?, record.payload()) })
    })
}

/// The greater of the changelog keys of the state topics' last records. Empty if they have none.
pub(crate) fn last_state_key(logs: &mut Logs, values: &OwnValues) -> Result<Vec<u8>, RestoreError> {
    let mut greatest = Vec::new();
    for topic in [Topic::OrderState, Topic::UserState] {
        logs.settled_extent(topic)?;
        let last = last_record(&mut logs.readers.committed, (topic, logs.partition), 0, |record| {
            Some(values.state(topic, record)?.0.into_vec())
        })?;
        greatest = greatest.max(last.unwrap_or_default());
    }
    Ok(greatest)
}

/// The raw offset of the last event or dead letter.
pub(crate) fn last_origin(
    logs: &mut Logs,
    values: &OwnValues,
    topic: Topic,
    progress: &Progress,
) -> Result<Option<i64>, ScanError> {
    let floor = if topic == Topic::Events { progress.events.start } else { progress.dead_letters.start };
    last_record(&mut logs.readers.committed, (topic, logs.partition), floor, |it| values.origin(topic, it))
}

/// Whether the store has every published revision of every order. It stands in for the digest that
/// version 1 lacks.
pub(crate) fn has_every_order(
    logs: &mut Logs,
    values: &OwnValues,
    store: &PartitionStore,
) -> Result<bool, RestoreError> {
    let (extent, mut has_all) = (logs.settled_extent(Topic::OrderState)?, true);
    logs.each(Topic::OrderState, extent, |record| {
        if let Some((key, published)) = values.state(Topic::OrderState, record) {
            has_all &= has_reached(store, &key, &published)?;
        }
        Ok(())
    })?;
    Ok(has_all)
}
