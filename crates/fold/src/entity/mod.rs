//! All that is remembered of one user or order: its state, and the events already seen.

mod anomaly;
pub(crate) mod order;
pub(crate) mod payment;
pub(crate) mod revision;
pub(crate) mod user;

use hookfold_entities::State;
use hookfold_providers::{Normalised, Unreadable};
use hookfold_schemas::{Event, OrderStatus};

use crate::dedup::hashes::FieldHashes;
use crate::dedup::identity::IdentityRecord;
use crate::entity::anomaly::is_anomaly;
use crate::entity::order::Order;
use crate::entity::user::User;
use crate::storage::encoding::{DecodeError, Stored, stored};

/// So many identities live in the entity's own record, and cost no read or write of their own. Any more
/// get a record each, so that an entity with many events does not grow without bound.
pub(crate) const INLINE_IDENTITIES: usize = 16;

/// It has no ids: they are in its record's key.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Entity {
    pub(crate) seen: Vec<IdentityRecord>,
    /// Whether any of its identities ever got a record of its own.
    pub(crate) has_overflowed: bool,
    pub(crate) order: Option<Box<Order>>,
    pub(crate) user: Option<Box<User>>,
}

stored! { Entity { 0 seen, 1 has_overflowed, 2 order, 3 user } }

impl Entity {
    /// Takes the event's fields, and gives the revision that they cause. An error names a limit, and changes nothing.
    pub(crate) fn apply(
        &mut self,
        incoming: &mut Normalised,
        is_repeat: bool,
    ) -> Result<Option<State>, Unreadable> {
        let fields = (incoming.event.order.take(), incoming.event.user.take());
        let Event { source, entity_id, .. } = &incoming.event;
        Ok(match fields {
            (Some(fields), _) => {
                let order = self.order.get_or_insert_default();
                let is_revised = order.apply(incoming, *fields, is_repeat)?;
                is_revised.then(|| State::Order(order.to_state(source, entity_id).into()))
            }
            (_, Some(fields)) => {
                let user = self.user.get_or_insert_default();
                let was_deleted = user.deleted;
                let is_revised = user.apply(incoming, *fields, is_repeat);
                if user.deleted && !was_deleted {
                    // A short digest of a date of birth would give it away to anyone who tries them all.
                    self.seen.iter_mut().for_each(|identity| identity.hashes = FieldHashes::default());
                }
                is_revised.then(|| State::User(user.to_state(source, entity_id).into()))
            }
            (None, None) => None,
        })
    }

    /// Whether this event casts doubt on an order that had none.
    pub(crate) fn is_first_anomaly(&self, incoming: &Normalised) -> bool {
        self.order.as_ref().is_some_and(|order| !order.has_anomaly)
            && (incoming.in_doubt || incoming.event.order.as_deref().is_some_and(is_anomaly))
    }

    /// Whether it is an order and the event a user's, or the other way round. One key has only one state.
    pub(crate) fn is_of_another_kind(&self, event: &Event) -> bool {
        if event.order.is_some() { self.user.is_some() } else { self.order.is_some() }
    }

    pub(crate) fn is_deleted(&self) -> bool {
        self.user.as_ref().is_some_and(|user| user.deleted)
    }

    pub(crate) fn has_conflict_flag(&self) -> bool {
        self.order.as_ref().is_some_and(|order| order.conflict_flag)
    }

    /// The public record of the entity whose key is `{source}:{id}`, if it has had a revision.
    pub fn state(&self, key: &str) -> Option<State> {
        let (source, id) = key.split_once(':')?;
        let order = self.order.as_ref().map(|order| State::Order(order.to_state(source, id).into()));
        let user = self.user.as_ref().map(|user| State::User(user.to_state(source, id).into()));
        order.into_iter().chain(user).find(|state| state.revision() > 0)
    }

    /// Changes the bookkeeping of what `state` gives. A user has no `previous_status`.
    pub fn set_revision(&mut self, number: i64, previous_status: Option<OrderStatus>) {
        if let Some(order) = self.order.as_mut().filter(|order| order.revision.number > 0) {
            (order.revision.number, order.previous_status) = (number, previous_status);
        } else if let Some(user) = &mut self.user {
            user.revision.number = number;
        }
    }

    /// Reads `seen` without the rest, which the expiry sweep has no use for.
    pub(crate) fn read_seen(input: &mut &[u8]) -> Result<Vec<IdentityRecord>, DecodeError> {
        let has_seen = u64::read(input)? & 1 == 1;
        if has_seen { Vec::read(input) } else { Ok(Vec::new()) }
    }
}
