//! Remembers which event set each field, so that arrival order does not matter.

use hookfold_providers::{EventId, Normalised};
use hookfold_schemas::Timestamp;

use crate::merge::fields::Record;
use crate::storage::encoding::{DecodeError, Stored, stored};

const MAX_NAME_CHARACTERS: usize = 300;

/// An event's standing among its entity's others. The greatest that gives a field sets it.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stamp {
    pub rank: u8,
    pub time: Option<Timestamp>,
    pub precedence: u8,
    /// The sender's own words for the event, so that a tie ends the same way for every entity.
    pub name: String,
    pub id: EventId,
}

/// An event that asks to set fields.
pub(crate) struct Claim {
    pub stamp: Stamp,
    /// Whether an earlier stamp with this id is the same event even if its time differs.
    pub is_known_by_id: bool,
}

/// The entity's own fields, or a record inside it whose fields are stamped one by one. The numbers are stored.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Group(pub usize);

/// One event usually sets many fields, so each stamp is kept once, with the fields that it holds.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Stamps(pub Vec<Holder>);

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Holder {
    pub stamp: Stamp,
    /// A set of fields for each group.
    pub fields: Vec<u64>,
}

stored! {
    Stamp { 0 rank, 1 time, 2 precedence, 3 name, 4 id }
    Holder { 0 stamp, 1 fields }
}

impl Group {
    pub(crate) const OWN: Self = Self(0);
}

impl Stamp {
    /// The lowest stamp that this event could have.
    pub(crate) fn of(read: &Normalised) -> Self {
        let senders_id = read.event.provider_event_id.as_ref();
        let mut name = senders_id.cloned().unwrap_or_default();
        for part in read.identity.iter().filter(|part| Some(*part) != senders_id) {
            name.extend(["\0", part]);
        }
        if name.len() > MAX_NAME_CHARACTERS {
            name = name.chars().take(MAX_NAME_CHARACTERS).collect();
        }
        Self { name, id: read.id, ..Self::default() }
    }
}

impl Holder {
    fn held(&self, group: Group) -> u64 {
        self.fields.get(group.0).copied().unwrap_or_default()
    }

    pub(crate) fn hold(&mut self, group: Group, fields: u64) {
        self.fields.resize(self.fields.len().max(group.0 + 1), 0);
        self.fields[group.0] |= fields;
    }
}

impl Stamps {
    /// Of the fields `given`, replaces those that the claim outranks, and fills in those that its own event set.
    /// True if that changed `kept`.
    pub(crate) fn merge<R: Record>(
        &mut self,
        claim: &Claim,
        group: Group,
        kept: &mut R,
        new: R,
        given: u64,
    ) -> bool {
        let Claim { stamp, is_known_by_id } = claim;
        let (mut won, mut own) = (given, 0);
        for holder in &self.0 {
            if holder.stamp.id == stamp.id && (*is_known_by_id || holder.stamp.time == stamp.time) {
                own |= given & holder.held(group);
            } else if holder.stamp > *stamp {
                won &= !holder.held(group);
            }
        }
        won &= !own;
        if won != 0 {
            self.release(group, won);
            let place = self.0.iter().position(|holder| holder.stamp == *stamp).unwrap_or_else(|| {
                self.0.push(Holder { stamp: stamp.clone(), fields: Vec::with_capacity(4) });
                self.0.len() - 1
            });
            self.0[place].hold(group, won);
        }
        kept.adopt(new, won, own)
    }

    /// `merge` for a record that is absent while it has no field. The fields `cleared` are given as null.
    pub(crate) fn merge_inner<R: Record>(
        &mut self,
        claim: &Claim,
        group: Group,
        kept: &mut Option<R>,
        new: Option<R>,
        cleared: u64,
    ) -> bool {
        if new.is_none() && cleared == 0 {
            return false;
        }
        let new = new.unwrap_or_default();
        let given = new.given() | cleared;
        let changed = self.merge(claim, group, kept.get_or_insert_default(), new, given);
        kept.take_if(|kept| kept.given() == 0);
        changed
    }

    /// Leaves these fields to the next claim, whatever its standing.
    pub(crate) fn release(&mut self, group: Group, fields: u64) {
        self.0.retain_mut(|holder| {
            if let Some(held) = holder.fields.get_mut(group.0) {
                *held &= !fields;
            }
            holder.fields.iter().any(|held| *held != 0)
        });
    }

    pub(crate) fn held_by(&self, id: EventId, group: Group) -> u64 {
        self.0.iter().filter(|holder| holder.stamp.id == id).fold(0, |held, holder| held | holder.held(group))
    }
}

impl Stored for Stamps {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(input: &mut &[u8]) -> Result<Self, DecodeError> {
        Vec::read(input).map(Self)
    }
}
