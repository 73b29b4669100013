//! Checks the state topics, and compares them with the changelog.
//!
//! Compaction can remove a record ahead of a reader, in favour of one past the end that the reader set out
//! for. So an entity whose two sides are apart is only a suspect, until both have been read on a few times.

use hookfold_entities::{EntityKind, State};
use hookfold_fold::stored_state;
use hookfold_kafka::{StateDecoder, Topic, key_of};
use hookfold_schemas::Timestamp;
use rdkafka::Message;
use serde::{Deserialize, Serialize};

use super::partition::{Partition, digest_of, short_key};
use super::report::FaultKind;
use super::revisions::{Agreement, Breach, Entity, Revision, Version};
use crate::digest::digest;
use crate::error::Result;
use crate::sorter::Sorter;

/// The first round reads everything, and each later one only what is new.
const ROUNDS: usize = 4;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Name {
    key: String,
    kind: EntityKind,
}

/// An entity's facts sort in the order in which `Entity` must hear of them.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Fact {
    /// Carried over from the round before.
    Suspect(Box<Entity>),
    Stored(Option<Version>),
    Published {
        revision: Revision,
        is_settled: bool,
    },
}

/// A changelog record. Its own key is kept as a digest, since a tombstone says nothing else of its entity.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Change {
    record_key: u128,
    offset: i64,
    state: Option<(Name, Version)>,
}

/// Revisions that do not follow on. They sort as the earlier of the two lies in its topic.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Gap {
    after: Revision,
    next: Revision,
    key: String,
}

/// A state topic's part in the check.
struct Side {
    kind: EntityKind,
    next_offset: i64,
    gaps: Sorter<Gap>,
}

pub(super) fn check(partition: &Partition) -> Result<()> {
    let sides = EntityKind::ALL.map(|kind| Side { kind, next_offset: 0, gaps: Sorter::new() });
    let changelog_offset = partition.progress()?.changelog_start;
    let mut check = Check { partition, sides, changelog_offset, facts: Sorter::new() };
    for round in 1..=ROUNDS {
        check.read_on()?;
        if check.judge(round)? == 0 {
            break;
        }
    }
    check.sides.into_iter().try_for_each(|side| confirm_gaps(partition, side))
}

struct Check<'a> {
    partition: &'a Partition<'a>,
    sides: [Side; EntityKind::ALL.len()],
    changelog_offset: i64,
    facts: Sorter<(Name, Fact)>,
}

impl Check<'_> {
    /// In this order, the changelog holds all that lies before the settled ends, and the topics hold all that
    /// the changelog does.
    fn read_on(&mut self) -> Result<()> {
        let mut settled_ends = Vec::new();
        for kind in EntityKind::ALL {
            settled_ends.push((kind, self.partition.committed_offsets(kind.topic())?.end));
        }
        self.read_changelog()?;
        settled_ends.into_iter().try_for_each(|(kind, end)| self.read_topic(kind, end))
    }

    fn read_changelog(&mut self) -> Result<()> {
        let (partition, mut changes) = (self.partition, Sorter::new());
        partition.await_transactions(Topic::Changelog)?;
        self.changelog_offset = partition.read(Topic::Changelog, self.changelog_offset, |record| {
            let (key, offset) = (record.key().unwrap_or_default(), record.offset());
            let state = match record.payload().map(|value| stored_state(key, value)) {
                None => None,
                Some(Ok(None)) => return Ok(()),
                Some(Ok(Some((key, state)))) => Some(stored_version(&key, state)),
                Some(Err(error)) => {
                    partition.report(
                        FaultKind::Unreadable,
                        None,
                        Topic::Changelog,
                        Some(offset),
                        error.to_string(),
                    );
                    return Ok(());
                }
            };
            changes.push(Change { record_key: digest(key), offset, state })
        })?;

        let mut changes = changes.sorted()?;
        while let Some(record_key) = changes.peek().map(|change| change.record_key) {
            let (mut name, mut stored) = (None, None);
            while let Some(Change { state, .. }) =
                changes.next_if(|change| change.record_key == record_key)?
            {
                let (named, version) = state.unzip();
                (name, stored) = (named.or(name), version);
            }
            name.map(|name| self.facts.push((name, Fact::Stored(stored)))).transpose()?;
        }
        Ok(())
    }

    fn read_topic(&mut self, kind: EntityKind, settled_end: i64) -> Result<()> {
        let (partition, side, topic) = (self.partition, &mut self.sides[kind as usize], kind.topic());
        let mut decoder = StateDecoder::new(partition.cluster.registry.clone());
        partition.await_transactions(topic)?;
        side.next_offset = partition.read(topic, side.next_offset, |record| {
            let decoded = decoder.decode(kind, record.payload().unwrap_or_default());
            let Some(state) = partition.accept_decoded(decoded, topic, record)? else { return Ok(()) };
            let (revision, is_settled) = (revision_of(state, record.offset()), record.offset() < settled_end);
            self.facts.push((
                Name { key: short_key(&key_of(record)), kind },
                Fact::Published { revision, is_settled },
            ))
        })?;
        Ok(())
    }

    /// Judges every entity in the first round, and later only the suspects. Returns how many those are now.
    fn judge(&mut self, round: usize) -> Result<u64> {
        let mut facts = std::mem::replace(&mut self.facts, Sorter::new()).sorted()?;
        let mut suspects = 0;
        while let Some((name, first)) = facts.peek() {
            let (name, is_judged) = (name.clone(), round == 1 || matches!(first, Fact::Suspect(_)));
            let mut entity = Entity::default();
            while let Some((_, fact)) = facts.next_if(|(next, _)| *next == name)? {
                match fact {
                    _ if !is_judged => {}
                    Fact::Suspect(known) => entity = *known,
                    Fact::Stored(stored) => entity.store(stored),
                    Fact::Published { revision, is_settled } => {
                        self.follow(&name, &mut entity, revision, is_settled)?
                    }
                }
            }
            if entity.changed_at().is_some_and(|time| !self.partition.scope.covers(time)) {
                continue;
            }
            self.partition.tally().entities += u64::from(round == 1);
            match entity.agreement() {
                Agreement::Agrees => {}
                Agreement::Apart if round < ROUNDS => {
                    entity.settle();
                    self.facts.push((name, Fact::Suspect(entity.into())))?;
                    suspects += 1;
                }
                Agreement::Apart => self.report_mismatch(&name, &entity, describe_apart(&entity)),
                Agreement::Differs(revision) => {
                    self.report_mismatch(
                        &name,
                        &entity,
                        format!("the changelog holds other values for revision {revision}"),
                    );
                }
            }
        }
        Ok(suspects)
    }

    fn follow(&mut self, name: &Name, entity: &mut Entity, next: Revision, is_settled: bool) -> Result<()> {
        let (partition, number, is_first) = (self.partition, next.version.revision, entity.latest.is_none());
        let breaches = entity.follow(next, is_settled);
        if !partition.scope.covers(next.revised_at) {
            return Ok(());
        }
        partition.tally().revisions += 1;
        if is_first {
            count_compacted(partition, 0, number);
        }
        for breach in breaches {
            let (kind, detail) = match breach {
                Breach::Gap { after } => {
                    self.sides[name.kind as usize].gaps.push(Gap { after, next, key: name.key.clone() })?;
                    continue;
                }
                Breach::Repeated { after } => (FaultKind::RevisionRepeated, describe_step(after, next)),
                Breach::Unlinked { after } => (
                    FaultKind::RevisionGap,
                    describe_step(after, next) + ", and gives another previous status",
                ),
                Breach::CompletedTwice { first_offset } => (
                    FaultKind::CompletedTwice,
                    format!(
                        "revision {number} completes an order that had completed by offset {first_offset}"
                    ),
                ),
            };
            partition.report(kind, Some(&name.key), name.kind.topic(), Some(next.offset), detail);
        }
        Ok(())
    }

    fn report_mismatch(&self, name: &Name, entity: &Entity, detail: String) {
        let offset = entity.latest.map(|latest| latest.offset);
        self.partition.report(FaultKind::StateMismatch, Some(&name.key), name.kind.topic(), offset, detail);
    }
}

/// Compaction removes an entity's oldest records first. So a gap is real if the record before it is still there.
fn confirm_gaps(partition: &Partition, side: Side) -> Result<()> {
    let (topic, mut gaps) = (side.kind.topic(), side.gaps.sorted()?);
    let Some(start) = gaps.peek().map(|gap| gap.after.offset) else { return Ok(()) };
    let mut resolve_until = |offset: i64| {
        while let Some(Gap { after, next, key }) = gaps.next_if(|gap| gap.after.offset <= offset)? {
            if after.offset == offset {
                partition.report(
                    FaultKind::RevisionGap,
                    Some(&key),
                    topic,
                    Some(next.offset),
                    describe_step(after, next),
                );
            } else {
                count_compacted(partition, after.version.revision, next.version.revision);
            }
        }
        Ok(())
    };
    partition.read(topic, start, |record| resolve_until(record.offset()))?;
    resolve_until(i64::MAX)
}

/// Counts the revisions that lie between these two.
fn count_compacted(partition: &Partition, after: i64, next: i64) {
    let mut tally = partition.tally();
    tally.compacted = tally.compacted.saturating_add(next.saturating_sub(after).max(1) as u64 - 1);
}

fn describe_step(after: Revision, next: Revision) -> String {
    format!(
        "revision {} follows revision {} at offset {}",
        next.version.revision, after.version.revision, after.offset
    )
}

fn describe_apart(entity: &Entity) -> String {
    let [stored, latest] = [entity.stored, entity.latest.map(|latest| latest.version)].map(|version| {
        version.map_or("nothing".to_owned(), |version| format!("revision {}", version.revision))
    });
    format!("the changelog holds {stored}, and the topic {latest}")
}

fn stored_version(key: &str, state: State) -> (Name, Version) {
    (Name { key: short_key(key), kind: EntityKind::of_state(&state) }, version_of(state))
}

fn revision_of(state: State, offset: i64) -> Revision {
    let (_, revised_at) = state.cause();
    let statuses = state.as_order().map(|order| (order.status, order.previous_status));
    Revision { offset, revised_at, statuses, version: version_of(state) }
}

/// The digest leaves out the fields that the changelog does not store.
fn version_of(state: State) -> Version {
    let revision = state.revision();
    let digest = match state {
        State::User(mut user) => {
            [&mut user.source, &mut user.provider, &mut user.user_id, &mut user.revised_by]
                .into_iter()
                .for_each(String::clear);
            user.revised_at = Timestamp::default();
            digest_of(&*user)
        }
        State::Order(mut order) => {
            [&mut order.source, &mut order.provider, &mut order.order_id, &mut order.revised_by]
                .into_iter()
                .for_each(String::clear);
            order.revised_at = Timestamp::default();
            digest_of(&*order)
        }
    };
    Version { revision, digest }
}
