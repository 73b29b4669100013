//! Each of a user's fields keeps the value with the latest event time. Deletion is final.

use std::mem;

use hookfold_providers::{EventId, Normalised};
use hookfold_schemas::{EventType, Timestamp, UserEvent, UserState};

use crate::entity::revision::Revision;
use crate::merge::fields::{Record, replace};
use crate::merge::owners::{Claim, Group, Stamp, Stamps};
use crate::storage::encoding::stored;

pub(crate) const PROFILE: Group = Group(1);
pub(crate) const TIER: Group = Group(2);
pub(crate) const EKYC: Group = Group(3);
const MEMBER_ID: u64 = 1 << 0;
const BALANCE: u64 = 1 << 1;
const INNER_RECORDS: u64 = 0b111 << 2;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct User {
    pub revision: Revision,
    pub deleted: bool,
    pub activated: bool,
    /// Without `comment` and `cleared`.
    pub details: UserEvent,
    pub stamps: Stamps,
}

stored! { User { 0 revision, 1 deleted, 2 activated, 3 details, 4 stamps } }

impl User {
    /// True if that made a revision.
    pub(crate) fn apply(&mut self, read: &Normalised, mut user: UserEvent, is_repeat: bool) -> bool {
        let kind = read.event.r#type.as_str();
        // In a tie, `user.created` loses.
        let precedence = u8::from(kind != EventType::USER_CREATED);
        let stamp = Stamp { time: Some(read.event.occurred_at), precedence, ..Stamp::of(read) };
        let claim = Claim { stamp, is_known_by_id: is_repeat };
        let cleared = mem::take(&mut user.cleared);
        user.comment = None;

        let mut changed = self.revision.number == 0;
        if kind == EventType::USER_DELETED {
            changed |= self.delete();
        }
        if !self.deleted {
            changed |= kind == EventType::USER_ACTIVATED && replace(&mut self.activated, true);
            changed |= self.merge_balance(&claim, &mut user, &cleared);
            let Self { stamps, details, .. } = self;
            let mut merge = Inner { stamps, claim: &claim, cleared: &cleared };
            changed |= merge.record(PROFILE, "profile", &mut details.profile, user.profile.take());
            changed |= merge.record(TIER, "tier", &mut details.tier, user.tier.take());
            changed |= merge.record(EKYC, "ekyc", &mut details.ekyc, user.ekyc.take());
        }
        let remaining = if self.deleted { MEMBER_ID } else { !(BALANCE | INNER_RECORDS) };
        let given = (user.given() | named::<UserEvent>(&cleared, "")) & remaining;
        changed |= self.stamps.merge(&claim, Group::OWN, &mut self.details, user, given);

        if changed {
            self.revision.advance(read);
        }
        changed
    }

    fn delete(&mut self) -> bool {
        self.details = self.details.only(MEMBER_ID);
        self.activated = false;
        self.stamps.release(Group::OWN, !MEMBER_ID);
        for group in [PROFILE, TIER, EKYC] {
            self.stamps.release(group, u64::MAX);
        }
        replace(&mut self.deleted, true)
    }

    /// A balance is ordered by its own time, not its event's.
    fn merge_balance(&mut self, claim: &Claim, user: &mut UserEvent, cleared: &[String]) -> bool {
        let time = match &user.balance {
            Some(balance) => Some(balance.updated_at),
            None if named::<UserEvent>(cleared, "") & BALANCE != 0 => claim.stamp.time,
            None => return false,
        };
        // A repeat brings a balance only if it says more of it, and that may be its true time.
        if claim.is_known_by_id && user.balance.is_some() {
            self.stamps.release(Group::OWN, self.stamps.held_by(claim.stamp.id, Group::OWN) & BALANCE);
        }
        let claim = Claim { stamp: Stamp { time, ..claim.stamp.clone() }, ..*claim };
        let new = UserEvent { balance: user.balance.take(), ..UserEvent::default() };
        self.stamps.merge(&claim, Group::OWN, &mut self.details, new, BALANCE)
    }

    /// The time of this event, if it still holds a field that is ordered by that.
    pub(crate) fn time_of(&self, id: EventId) -> Option<Timestamp> {
        let is_for_balance_alone = |fields: &[u64]| matches!(fields, [BALANCE] | [BALANCE, 0, 0, 0]);
        let mut holders = self.stamps.0.iter().filter(|holder| holder.stamp.id == id);
        holders.find(|holder| !is_for_balance_alone(&holder.fields))?.stamp.time
    }

    /// The details that this event set, and no other has replaced.
    pub(crate) fn held_by(&self, id: EventId) -> UserEvent {
        let held = |group| self.stamps.held_by(id, group);
        UserEvent {
            profile: self.details.profile.as_ref().map(|profile| profile.only(held(PROFILE))),
            tier: self.details.tier.as_ref().map(|tier| tier.only(held(TIER))),
            ekyc: self.details.ekyc.as_ref().map(|ekyc| ekyc.only(held(EKYC))),
            ..self.details.only(held(Group::OWN))
        }
    }

    pub(crate) fn public(&self, source: &str, user_id: &str) -> UserState {
        let details = self.details.clone();
        UserState {
            source: source.to_owned(),
            provider: self.revision.provider.clone(),
            user_id: user_id.to_owned(),
            revision: self.revision.number,
            revised_by: self.revision.revised_by(),
            revised_at: self.revision.at,
            deleted: self.deleted,
            activated: self.activated,
            member_id: details.member_id,
            profile: details.profile,
            balance: details.balance,
            tier: details.tier,
            ekyc: details.ekyc,
        }
    }
}

/// One event's claim on the records inside a user.
struct Inner<'a> {
    stamps: &'a mut Stamps,
    claim: &'a Claim,
    cleared: &'a [String],
}

impl Inner<'_> {
    fn record<R: Record>(&mut self, group: Group, name: &str, kept: &mut Option<R>, new: Option<R>) -> bool {
        self.stamps.merge_inner(self.claim, group, kept, new, named::<R>(self.cleared, name))
    }
}

/// The fields of the record at `path` that `cleared` names, by themselves or through that record.
fn named<R: Record>(cleared: &[String], path: &str) -> u64 {
    let mut fields = 0;
    for rest in cleared.iter().filter_map(|name| name.strip_prefix(path)) {
        let is_named = |name: &str| rest.is_empty() || rest.strip_prefix('.').unwrap_or(rest) == name;
        fields |= R::FIELDS.iter().map(|(number, name)| u64::from(is_named(name)) << number).sum::<u64>();
    }
    fields
}
