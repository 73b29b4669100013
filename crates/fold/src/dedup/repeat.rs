//! Compares a delivery with what earlier deliveries of the same event said.

use hookfold_providers::release_0_1::{self as released, Payload};
use hookfold_providers::{EventId, Normalised, Unreadable};
use hookfold_schemas::{Balance, Delivery, OrderEvent, Reason, Timestamp, UserEvent};

use crate::dedup::hashes::{Digests, Spelling, Statement};
use crate::dedup::identity::Identity;
use crate::entity::Entity;
use crate::merge::fields::{Leaf, Path, Tree};
use crate::release_0_1::guess_order;
use crate::storage::encoding::DecodeError;

const MAX_NAMED_FIELDS: usize = 8;

pub(crate) enum Repeat {
    /// Release 0.1.0 read this delivery as it read the first, whatever today's readers make of it.
    AsRecorded,
    SaysNoMore,
    SaysMore {
        /// All that has now been said.
        statement: Statement,
        of_balance: bool,
    },
    Contradicts(Unreadable),
}

/// An event's fields, as its body states them.
struct Stated<'a>(&'a Normalised);

impl Tree for Stated<'_> {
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

pub(crate) fn statement_of(read: &Normalised) -> Statement {
    Statement::of(&Stated(read), Spelling::Exact)
}

pub(crate) fn compare(
    known: &Identity,
    entity: &Entity,
    delivery: &Delivery,
    read: &Normalised,
) -> Result<Repeat, DecodeError> {
    let Some(meaning) = known.meaning else {
        if known.statement == statement_of(read) {
            return Ok(Repeat::SaysNoMore);
        }
        return Ok(by_leaf(known.statement.digests()?, read, Spelling::Exact, &Digests::default()));
    };

    // What is known of this event came through the old readers, so their reading of the repeat counts too.
    let old = released::read(delivery);
    if old.as_ref().is_some_and(|old| old.meaning() == meaning) {
        return Ok(Repeat::AsRecorded);
    }
    let (old_order, old_statement) = match old.as_ref().map(|old| &old.payload) {
        Some(Payload::Order(order)) => (Some(&**order), Statement::of(&**order, Spelling::Loose)),
        Some(Payload::User(user)) => (None, Statement::of(&**user, Spelling::Loose)),
        None => (None, Statement::default()),
    };
    let earlier = if !known.statement.is_empty() {
        known.statement.clone()
    } else if let Some(order) = old_order.or(read.event.order.as_deref()) {
        match recall_order(meaning, read.id, order, entity) {
            Some(earlier) => Statement::of(&earlier, Spelling::Loose),
            None => return Ok(contradiction(read.id, &["order.refund.amount".to_owned()])),
        }
    } else {
        Statement::of(&recall_user(read, entity), Spelling::Loose)
    };
    Ok(by_leaf(earlier.digests()?, read, Spelling::Loose, &old_statement.digests()?))
}

/// Gives a user's repeat the time of its first delivery, and keeps its balance only if it says more of that.
pub(crate) fn as_first_delivered(
    mut read: Normalised,
    known: &Identity,
    entity: &Entity,
    of_balance: bool,
) -> Normalised {
    let Some(fields) = &mut read.event.user else { return read };
    // Release 0.1.0 kept that time only in stamps, but the event cannot have occurred after it was seen.
    let stamped = || entity.user.as_ref()?.time_of(read.id);
    let latest = read.event.occurred_at.min(known.seen_at.unwrap_or(read.event.occurred_at));
    read.event.occurred_at = known.occurred_at.or_else(stamped).unwrap_or(latest);
    if !of_balance {
        fields.balance = None;
        fields.cleared.retain(|name| name != "balance");
    }
    if let (Some(balance), None) = (&mut fields.balance, read.stated_balance_time) {
        balance.updated_at = read.event.occurred_at;
    }
    read
}

/// What release 0.1.0 recorded of an order's event. `None` if it must have been a refund of another amount.
///
/// Failing the whole, it is the details that the event still holds. The rest were replaced by events that outrank
/// it, so a contradiction in them goes unnoticed and changes nothing.
fn recall_order(
    meaning: released::Meaning,
    id: EventId,
    repeat: &OrderEvent,
    entity: &Entity,
) -> Option<OrderEvent> {
    let order = entity.order.as_deref().cloned().unwrap_or_default();
    // Without a reference, a refund's amount is part of its identity.
    let is_amount_in_doubt =
        repeat.refund.as_ref().is_some_and(|refund| refund.reference.is_some() && refund.amount.is_some());
    guess_order(meaning, repeat, &order.details).or_else(|| (!is_amount_in_doubt).then(|| order.held_by(id)))
}

fn recall_user(read: &Normalised, entity: &Entity) -> UserEvent {
    let Some(user) = &entity.user else { return UserEvent::default() };
    let held = user.held_by(read.id);
    // A balance with no time of its own was given its event's.
    let time = held.balance.as_ref().map(|balance| balance.updated_at);
    let was_assumed = time == Some(read.event.occurred_at) || time == user.time_of(read.id);
    if was_assumed { with_balance_time(held, Timestamp::default()) } else { held }
}

fn by_leaf(mut known: Digests, read: &Normalised, spelling: Spelling, other_reading: &Digests) -> Repeat {
    let name = if read.event.order.is_some() { "order" } else { "user" };
    // A balance has a time of its own, so a null would not tie with the event's value, as other nulls do.
    let may_clear_balance = clears_balance(read) && !known.has_any(name, &any_balance());
    let differences = known.add(name, &Stated(read), spelling, other_reading);
    if !differences.contradicted.is_empty() {
        contradiction(read.id, &differences.contradicted)
    } else if differences.added.is_empty() {
        Repeat::SaysNoMore
    } else {
        let adds_to_balance = differences.added.iter().any(|path| path.starts_with("user.balance."));
        let of_balance = adds_to_balance || may_clear_balance;
        Repeat::SaysMore { statement: known.into_statement(), of_balance }
    }
}

fn clears_balance(read: &Normalised) -> bool {
    read.event.user.as_ref().is_some_and(|user| user.cleared.iter().any(|name| name == "balance"))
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
