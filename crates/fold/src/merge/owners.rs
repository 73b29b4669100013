//! Remembers which event set each field, so that arrival order does not matter.

use hookfold_providers::{EventId, Normalised};
use hookfold_schemas::Timestamp;

use crate::merge::fields::NumberedFields;
use crate::storage::encoding::{DecodeError, Stored, stored};

const MAX_NAME_CHARACTERS: usize = 300;

/// An event's priority among its entity's events. A field is owned by the event of highest priority that has it.
///
/// Priorities are compared field by field, in this order.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Priority {
    /// The order status that the event reports. It is zero for a user's event.
    pub rank: u8,
    pub time: Option<Timestamp>,
    /// Breaks a tie between events that have the same rank and time.
    pub precedence: u8,
    /// The sender's id for the event, and its identity. Unlike `id`, this does not depend on the entity's id, so a tie
    /// ends the same way for every entity.
    pub name: String,
    pub id: EventId,
}

/// An event that asks to set fields.
pub(crate) struct Claim {
    pub priority: Priority,
    /// Whether an owner with this event's id counts as the same event even if its time differs.
    pub is_known_by_id: bool,
}

/// Either the entity's own fields, or a nested record whose fields have separate owners. The numbers are stored.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct FieldGroup(pub usize);

/// The owner of each field. One event usually sets many fields, so each owner is stored once, with all its fields.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct FieldOwners(pub Vec<Owner>);

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Owner {
    pub priority: Priority,
    /// The set of fields that it owns in each `FieldGroup`, indexed by the group's number.
    pub fields: Vec<u64>,
}

stored! {
    Priority { 0 rank, 1 time, 2 precedence, 3 name, 4 id }
    Owner { 0 priority, 1 fields }
}

impl FieldGroup {
    pub(crate) const OWN: Self = Self(0);
}

impl Priority {
    /// The lowest priority that this event could have. The caller sets the rank, time and precedence.
    pub(crate) fn of(incoming: &Normalised) -> Self {
        let senders_id = incoming.event.provider_event_id.as_ref();
        let mut name = senders_id.cloned().unwrap_or_default();
        for part in incoming.identity.iter().filter(|part| Some(*part) != senders_id) {
            name.extend(["\0", part]);
        }
        if name.len() > MAX_NAME_CHARACTERS {
            name = name.chars().take(MAX_NAME_CHARACTERS).collect();
        }
        Self { name, id: incoming.id, ..Self::default() }
    }
}

impl Owner {
    fn owned(&self, group: FieldGroup) -> u64 {
        self.fields.get(group.0).copied().unwrap_or_default()
    }

    pub(crate) fn take_over(&mut self, group: FieldGroup, fields: u64) {
        self.fields.resize(self.fields.len().max(group.0 + 1), 0);
        self.fields[group.0] |= fields;
    }
}

impl FieldOwners {
    /// Merges the fields in the set `given` from `new` into `kept`, and returns whether `kept` changed.
    ///
    /// A field is replaced unless its owner has a higher priority. If the same event already owns it, only its missing
    /// leaves are filled in.
    pub(crate) fn merge<R: NumberedFields>(
        &mut self,
        claim: &Claim,
        group: FieldGroup,
        kept: &mut R,
        new: R,
        given: u64,
    ) -> bool {
        let Claim { priority, is_known_by_id } = claim;
        let mut won = given;
        let mut same_event = 0;
        for owner in &self.0 {
            if owner.priority.id == priority.id && (*is_known_by_id || owner.priority.time == priority.time) {
                same_event |= given & owner.owned(group);
            } else if owner.priority > *priority {
                won &= !owner.owned(group);
            }
        }
        won &= !same_event;
        if won != 0 {
            self.release(group, won);
            let place = self.0.iter().position(|owner| owner.priority == *priority).unwrap_or_else(|| {
                self.0.push(Owner { priority: priority.clone(), fields: Vec::with_capacity(4) });
                self.0.len() - 1
            });
            self.0[place].take_over(group, won);
        }
        kept.adopt(new, won, same_event)
    }

    /// Like `merge`, for a nested record that is `None` while it has no fields. `cleared` is the set of fields that the
    /// event gave as null.
    pub(crate) fn merge_nested<R: NumberedFields>(
        &mut self,
        claim: &Claim,
        group: FieldGroup,
        kept: &mut Option<R>,
        new: Option<R>,
        cleared: u64,
    ) -> bool {
        if new.is_none() && cleared == 0 {
            return false;
        }
        let new = new.unwrap_or_default();
        let given = new.present() | cleared;
        let changed = self.merge(claim, group, kept.get_or_insert_default(), new, given);
        kept.take_if(|kept| kept.present() == 0);
        changed
    }

    /// Removes the owners of these fields, so that the next claim wins them whatever its priority.
    pub(crate) fn release(&mut self, group: FieldGroup, fields: u64) {
        self.0.retain_mut(|owner| {
            if let Some(owned) = owner.fields.get_mut(group.0) {
                *owned &= !fields;
            }
            owner.fields.iter().any(|owned| *owned != 0)
        });
    }

    pub(crate) fn owned_by(&self, id: EventId, group: FieldGroup) -> u64 {
        self.0
            .iter()
            .filter(|owner| owner.priority.id == id)
            .fold(0, |owned, owner| owned | owner.owned(group))
    }
}

impl Stored for FieldOwners {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(input: &mut &[u8]) -> Result<Self, DecodeError> {
        Vec::read(input).map(Self)
    }
}
