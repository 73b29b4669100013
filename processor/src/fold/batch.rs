//! Turns one partition's raw records into everything that a transaction will write for them.
//!
//! A batch only reads the store. If its transaction fails, dropping it undoes all, identities included.

use std::ops::Range;
use std::time::Duration;

use foldhash::HashMap;
use hookfold_providers::{EventId, Normalised, Unreadable, normalise};
use hookfold_schemas::{
    DeadLetter, Delivery, EventType, Frame, RawError, RawPosition, Reason, Record, Timestamp, entity_key,
};

use crate::fold::entity::{Entity, INLINE_IDENTITIES, Identity, Window};
use crate::fold::records::{self, Change, Undecodable};

/// Reads what earlier transactions committed.
pub(crate) trait Committed {
    type Error: From<Undecodable>;

    fn get<T>(
        &self,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T, Undecodable>,
    ) -> Result<Option<T>, Self::Error>;
}

#[derive(Clone, Copy)]
pub(crate) struct Rules<'a> {
    /// The partition on which a key belongs.
    pub partition_of: &'a (dyn Fn(&[u8]) -> i32 + Sync),
    pub event_frame: Frame,
    pub user_frame: Frame,
    pub order_frame: Frame,
    /// The largest event or state that its topic takes.
    pub max_value_bytes: usize,
    pub window: Duration,
}

/// How far a partition's raw records have been folded.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Cursor {
    pub next_offset: i64,
    /// The latest time of receipt so far.
    pub clock: Timestamp,
}

/// Which of the Avro topics a record is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stream {
    Events,
    Users,
    Orders,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Outcome {
    Event,
    Duplicate,
    Ping,
    DeadLetter(Reason),
}

/// A record for a public topic. Its key and value are ranges of `Folded::bytes`.
pub(crate) struct Output {
    pub stream: Stream,
    pub key: Range<usize>,
    pub value: Range<usize>,
}

pub(crate) struct Folded {
    pub partition: i32,
    pub bytes: Vec<u8>,
    pub outputs: Vec<Output>,
    pub dead_letters: Vec<DeadLetter>,
    pub changes: Vec<Change>,
    pub cursor: Cursor,
    /// Counts by source, for the metrics.
    pub outcomes: Vec<(String, Outcome, u64)>,
    pub order_conflicts: Vec<String>,
    pub received_at: Vec<Timestamp>,
    pub expired_identities: u64,
}

pub(crate) struct Batch<'a, C> {
    rules: Rules<'a>,
    committed: &'a C,
    entities: HashMap<Box<[u8]>, Touched>,
    /// Identities with a record of their own. `None` removes one.
    identities: HashMap<Box<[u8]>, Option<Identity>>,
    loaded_bytes: usize,
    folded: Folded,
}

#[derive(Default)]
struct Touched {
    entity: Entity,
    /// About the size of its encoded state.
    size: usize,
    is_changed: bool,
}

impl<'a, C: Committed> Batch<'a, C> {
    pub(crate) fn new(rules: Rules<'a>, committed: &'a C, partition: i32, cursor: Cursor) -> Self {
        let folded = Folded {
            partition,
            cursor,
            bytes: Vec::new(),
            outputs: Vec::new(),
            dead_letters: Vec::new(),
            changes: Vec::new(),
            outcomes: Vec::new(),
            order_conflicts: Vec::new(),
            received_at: Vec::new(),
            expired_identities: 0,
        };
        Self {
            rules,
            committed,
            entities: HashMap::default(),
            identities: HashMap::default(),
            loaded_bytes: 0,
            folded,
        }
    }

    /// Makes room for so many records of this total size, which spares copying as the batch grows.
    pub(crate) fn reserve(&mut self, records: usize, bytes: usize) {
        self.entities.reserve(records);
        self.folded.outputs.reserve(2 * records);
        self.folded.received_at.reserve(records);
        self.folded.bytes.reserve(bytes);
    }

    /// About how much the batch holds and will write. Small events can each give a large state.
    pub(crate) fn size(&self) -> usize {
        self.folded.bytes.len() + self.loaded_bytes
    }

    pub(crate) fn add(&mut self, offset: i64, delivery: Result<Delivery, RawError>) -> Result<(), C::Error> {
        let raw = RawPosition { partition: self.folded.partition, offset };
        let cursor = &mut self.folded.cursor;
        cursor.next_offset = offset + 1;
        let outcome = match &delivery {
            Ok(delivery) => {
                cursor.clock = cursor.clock.max(delivery.received_at);
                self.folded.received_at.extend(delivery.replay_of.is_none().then_some(delivery.received_at));
                match normalise(delivery, raw) {
                    Ok(Some(normalised)) => self.apply(normalised)?,
                    Ok(None) => Ok(Outcome::Ping),
                    Err(unreadable) => Err(unreadable),
                }
            }
            Err(error @ RawError::LaterFormat) => Err(refusal(Reason::Unsupported, error)),
            Err(error) => Err(refusal(Reason::Malformed, error)),
        };
        let outcome = outcome.unwrap_or_else(|Unreadable { reason, message }| {
            self.loaded_bytes += delivery.as_ref().map_or(0, |delivery| delivery.body.len());
            self.folded.dead_letters.push(DeadLetter { reason, message, raw });
            Outcome::DeadLetter(reason)
        });

        let source = delivery.map_or("", |delivery| delivery.source);
        match self.folded.outcomes.iter_mut().find(|(name, kind, _)| *kind == outcome && name == source) {
            Some((_, _, count)) => *count += 1,
            None => self.folded.outcomes.push((source.to_owned(), outcome, 1)),
        }
        Ok(())
    }

    fn apply(&mut self, normalised: Normalised) -> Result<Result<Outcome, Unreadable>, C::Error> {
        let Normalised { id, meaning, event } = normalised;
        let key = entity_key(&event.source, &event.entity_id);
        let home = (self.rules.partition_of)(key.as_bytes());
        if home != self.folded.partition {
            return Ok(Err(refusal(
                Reason::Misplaced,
                format!("the entity belongs on partition {home}; replay it"),
            )));
        }

        let window = self.window();
        let touched =
            load(&mut self.entities, self.committed, records::entity_key(&key), &mut self.loaded_bytes)?;
        let known = find_identity(&touched.entity, id, &self.identities, self.committed)?;
        match known.filter(|identity| window.holds(identity)) {
            Some(identity) if identity.meaning == meaning => return Ok(Ok(Outcome::Duplicate)),
            Some(_) => {
                let message = format!("event {id} was already received, with other values in its fields");
                return Ok(Err(refusal(Reason::Conflict, message)));
            }
            None => {}
        }

        let is_refund = event.r#type == EventType::ORDER_REFUNDED;
        if let Err(limit) = self.folded.write(self.rules, &key, touched, id, event) {
            return Ok(Err(refusal(Reason::Oversized, limit)));
        }
        let identity = Identity { meaning, seen_at: (!is_refund).then_some(window.clock) };
        let entity = &mut touched.entity;
        entity.seen.retain(|(_, identity)| window.holds(identity));
        if entity.seen.len() < INLINE_IDENTITIES {
            entity.seen.push((id, identity));
        } else {
            entity.has_overflowed = true;
            self.identities.insert(records::identity_key(id), Some(identity));
        }
        touched.is_changed = true;
        Ok(Ok(Outcome::Event))
    }

    fn window(&self) -> Window {
        Window { clock: self.folded.cursor.clock, length: self.rules.window }
    }

    /// Removes the expired identities of a stored record. `value` may be out of date, so it is only a hint.
    pub(crate) fn expire(&mut self, key: &[u8], value: &[u8]) -> Result<(), C::Error> {
        let window = self.window();
        match key.first() {
            Some(&records::ENTITY) => {
                let seen: Vec<(EventId, Identity)> = records::decode(value)?;
                if seen.iter().any(|(_, identity)| !window.holds(identity)) {
                    let touched =
                        load(&mut self.entities, self.committed, key.into(), &mut self.loaded_bytes)?;
                    let expired =
                        touched.entity.seen.extract_if(.., |(_, identity)| !window.holds(identity)).count();
                    touched.is_changed |= expired > 0;
                    self.folded.expired_identities += expired as u64;
                }
            }
            Some(&records::IDENTITY)
                if !self.identities.contains_key(key) && !window.holds(&records::decode(value)?) =>
            {
                let current = self.committed.get(key, records::decode)?;
                if current.is_some_and(|current| !window.holds(&current)) {
                    self.identities.insert(key.into(), None);
                    self.folded.expired_identities += 1;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// However many events an entity had in the batch, it gets one changelog record.
    pub(crate) fn finish(mut self) -> Folded {
        let entities = self.entities.into_iter().filter(|(_, touched)| touched.is_changed);
        let entities = entities.map(|(key, touched)| (key, Some(records::encode(&touched.entity))));
        let identities =
            self.identities.into_iter().map(|(key, identity)| (key, identity.as_ref().map(records::encode)));
        self.folded.changes = entities.chain(identities).collect();
        self.folded
    }
}

impl Folded {
    /// Writes the event, and the revision that it causes. An error names a limit, and changes nothing.
    fn write(
        &mut self,
        rules: Rules,
        key: &str,
        touched: &mut Touched,
        id: EventId,
        event: hookfold_schemas::Event,
    ) -> Result<(), &'static str> {
        let bytes = &mut self.bytes;
        let key = append(bytes, |out| out.extend_from_slice(key.as_bytes()));
        let value = append(bytes, |out| event.encode(rules.event_frame, out));

        let mut revision = None;
        // A state grows by no more than the event's size, and a deletion must always get through.
        let applied = if touched.size + value.len() > rules.max_value_bytes
            && event.r#type != EventType::USER_DELETED
        {
            Err("the event and its entity's state together are larger than 4 MiB")
        } else if event.user.is_some() {
            touched.entity.user.get_or_insert_default().apply(id, event, |state| {
                revision = Some((Stream::Users, append(bytes, |out| state.encode(rules.user_frame, out))));
            });
            Ok(())
        } else {
            let order = touched.entity.order.get_or_insert_default();
            let had_conflict = order.has_conflict();
            order.apply(id, event, |state| {
                revision = Some((Stream::Orders, append(bytes, |out| state.encode(rules.order_frame, out))));
                self.order_conflicts.extend((state.conflict && !had_conflict).then(|| state.source.clone()));
            })
        };
        applied.inspect_err(|_| bytes.truncate(key.start))?;

        self.outputs.push(Output { stream: Stream::Events, key: key.clone(), value });
        if let Some((stream, value)) = revision {
            touched.size = value.len();
            self.outputs.push(Output { stream, key, value });
        }
        Ok(())
    }
}

fn append(bytes: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) -> Range<usize> {
    let start = bytes.len();
    write(bytes);
    start..bytes.len()
}

fn load<'e, C: Committed>(
    entities: &'e mut HashMap<Box<[u8]>, Touched>,
    committed: &C,
    key: Box<[u8]>,
    loaded_bytes: &mut usize,
) -> Result<&'e mut Touched, C::Error> {
    use std::collections::hash_map::Entry;
    match entities.entry(key) {
        Entry::Occupied(touched) => Ok(touched.into_mut()),
        Entry::Vacant(vacant) => {
            let read = |bytes: &[u8]| {
                Ok(Touched { entity: records::decode(bytes)?, size: bytes.len(), is_changed: false })
            };
            let touched = committed.get(vacant.key(), read)?.unwrap_or_default();
            *loaded_bytes += touched.size;
            Ok(vacant.insert(touched))
        }
    }
}

fn find_identity<C: Committed>(
    entity: &Entity,
    id: EventId,
    pending: &HashMap<Box<[u8]>, Option<Identity>>,
    committed: &C,
) -> Result<Option<Identity>, C::Error> {
    let inline = entity.seen.iter().find(|(seen, _)| *seen == id).map(|(_, identity)| *identity);
    if inline.is_some() || !entity.has_overflowed {
        return Ok(inline);
    }
    let key = records::identity_key(id);
    pending.get(&key).map_or_else(|| committed.get(&key, records::decode), |identity| Ok(*identity))
}

fn refusal(reason: Reason, message: impl ToString) -> Unreadable {
    Unreadable { reason, message: message.to_string() }
}

#[cfg(test)]
pub(crate) mod tests;
