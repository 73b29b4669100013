//! Compares a delivery with what earlier deliveries of the same event said.

use hookfold_providers::release_0_1::{self as released, Payload};
use hookfold_providers::{EventId, Normalised, Unreadable};
use hookfold_schemas::{Balance, Delivery, OrderEvent, Reason, Timestamp, UserEvent};

use crate::dedup::hashes::{FieldHashes, HashIndex, Spelling};
use crate::dedup::identity::IdentityRecord;
use crate::entity::Entity;
use crate::merge::fields::{FieldTree, Leaf, Path};
use crate::release_0_1::guess_order;
use crate::storage::encoding::DecodeError;

const MAX_NAMED_FIELDS: usize = 8;

pub(crate) enum Repeat {
    /// Release 0.1.0 read this delivery as it read the first, whatever today's readers make of it.
    AlreadyApplied,
    NothingNew,
    AddsFields {
        /// All that has now been said.
        hashes: FieldHashes,
        changes_balance: bool,
    },
    Contradicts(Unreadable),
}

/// An event's fields, as its body states them.
struct StatedFields<'a>(&'a Normalised);

impl FieldTree for StatedFields<'_> {
    fn visit(&self, path: &Path, visit: &mut impl FnMut(&Path, Leaf)) {
        let Normalised { event, stated_balance_time, .. } = self.0;
        let stated = stated_balance_time.unwrap_or_default();
        match (&event.order, &event.user) {
            (Some(order), _) => order.visit(path, visit),
            (_, Some(user)) if user.balance.as_ref().is_some_and(|balance| balance.updated_at != stated) => {
                with_balance_time(UserEvent::clone(user), stated).visit(path, visit);
            }
            (_, Some(user)) => user.visit(path, visit),
            (None, None) => {}
        }
    }
}

fn with_balance_time(mut user: UserEvent, time: Timestamp) -> UserEvent {
    user.balance.iter_mut().for_each(|balance| balance.updated_at = time);
    user
}

pub(crate) fn hashes_of(incoming: &Normalised) -> FieldHashes {
    FieldHashes::of(&StatedFields(incoming), Spelling::Exact)
}

pub(crate) fn compare(
    known: &IdentityRecord,
    entity: &Entity,
    delivery: &Delivery,
    incoming: &Normalised,
) -> Result<Repeat, DecodeError> {
    let Some(payload_digest) = known.payload_digest else {
        if known.hashes == hashes_of(incoming) {
            return Ok(Repeat::NothingNew);
        }
        return Ok(compare_leaves(known.hashes.index()?, incoming, Spelling::Exact, &HashIndex::default()));
    };

    // What is known of this event came through the old readers, so their reading of the repeat counts too.
    let old = released::read(delivery);
    if old.as_ref().is_some_and(|old| old.payload_digest() == payload_digest) {
        return Ok(Repeat::AlreadyApplied);
    }
    let (old_order, old_hashes) = match old.as_ref().map(|old| &old.payload) {
        Some(Payload::Order(order)) => (Some(&**order), FieldHashes::of(&**order, Spelling::Loose)),
        Some(Payload::User(user)) => (None, FieldHashes::of(&**user, Spelling::Loose)),
        None => (None, FieldHashes::default()),
    };
    let earlier = if !known.hashes.is_empty() {
        known.hashes.clone()
    } else if let Some(order) = old_order.or(incoming.event.order.as_deref()) {
        match recall_order(payload_digest, incoming.id, order, entity) {
            Some(earlier) => FieldHashes::of(&earlier, Spelling::Loose),
            None => return Ok(contradiction(incoming.id, &["order.refund.amount".to_owned()])),
        }
    } else {
        FieldHashes::of(&recall_user(incoming, entity), Spelling::Loose)
    };
    Ok(compare_leaves(earlier.index()?, incoming, Spelling::Loose, &old_hashes.index()?))
}

/// Gives a user's repeat the time of its first delivery, and keeps its balance only if it says more of that.
pub(crate) fn as_first_delivered(
    mut incoming: Normalised,
    known: &IdentityRecord,
    entity: &Entity,
    changes_balance: bool,
) -> Normalised {
    let Some(fields) = &mut incoming.event.user else { return incoming };
    // Release 0.1.0 kept that time only in stamps, but the event cannot have occurred after it was seen.
    let stamped = || entity.user.as_ref()?.time_of(incoming.id);
    let latest = incoming.event.occurred_at.min(known.seen_at.unwrap_or(incoming.event.occurred_at));
    incoming.event.occurred_at = known.occurred_at.or_else(stamped).unwrap_or(latest);
    if !changes_balance {
        fields.balance = None;
        fields.cleared.retain(|name| name != "balance");
    }
    if let (Some(balance), None) = (&mut fields.balance, incoming.stated_balance_time) {
        balance.updated_at = incoming.event.occurred_at;
    }
    incoming
}

/// What release 0.1.0 recorded of an order's event. `None` if it must have been a refund of another amount.
///
/// Failing the whole, it is the details that the event still holds. The rest were replaced by events that outrank
/// it, so a contradiction in them goes unnoticed and changes nothing.
fn recall_order(
    payload_digest: released::PayloadDigest,
    id: EventId,
    repeat: &OrderEvent,
    entity: &Entity,
) -> Option<OrderEvent> {
    let order = entity.order.as_deref().cloned().unwrap_or_default();
    // Without a reference, a refund's amount is part of its identity.
    let is_amount_in_doubt =
        repeat.refund.as_ref().is_some_and(|refund| refund.reference.is_some() && refund.amount.is_some());
    guess_order(payload_digest, repeat, &order.details)
        .or_else(|| (!is_amount_in_doubt).then(|| order.owned_by(id)))
}

fn recall_user(incoming: &Normalised, entity: &Entity) -> UserEvent {
    let Some(user) = &entity.user else { return UserEvent::default() };
    let held = user.owned_by(incoming.id);
    // A balance with no time of its own was given its event's.
    let time = held.balance.as_ref().map(|balance| balance.updated_at);
    let was_assumed = time == Some(incoming.event.occurred_at) || time == user.time_of(incoming.id);
    if was_assumed { with_balance_time(held, Timestamp::default()) } else { held }
}

fn compare_leaves(
    mut known: HashIndex,
    incoming: &Normalised,
    spelling: Spelling,
    other_reading: &HashIndex,
) -> Repeat {
    let name = if incoming.event.order.is_some() { "order" } else { "user" };
    // A balance has a time of its own, so a null would not tie with the event's value, as other nulls do.
    let may_clear_balance = clears_balance(incoming) && !known.has_any(name, &any_balance());
    let differences = known.add(name, &StatedFields(incoming), spelling, other_reading);
    if !differences.contradicted.is_empty() {
        contradiction(incoming.id, &differences.contradicted)
    } else if differences.added.is_empty() {
        Repeat::NothingNew
    } else {
        let adds_to_balance = differences.added.iter().any(|path| path.starts_with("user.balance."));
        let changes_balance = adds_to_balance || may_clear_balance;
        Repeat::AddsFields { hashes: known.into_hashes(), changes_balance }
    }
}

fn clears_balance(incoming: &Normalised) -> bool {
    incoming.event.user.as_ref().is_some_and(|user| user.cleared.iter().any(|name| name == "balance"))
}

fn any_balance() -> UserEvent {
    UserEvent { balance: Some(Balance::default()), ..UserEvent::default() }
}

/// It quotes no value, since any may be personal.
fn contradiction(id: EventId, paths: &[String]) -> Repeat {
    let (named, rest) = paths.split_at(paths.len().min(MAX_NAMED_FIELDS));
    let more = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
    let fields = named.join("`, `");
    let message = format!("event {id} was already received, with another value in `{fields}`{more}");
    Repeat::Contradicts(Unreadable { reason: Reason::Conflict, message, field: paths.first().cloned() })
}
