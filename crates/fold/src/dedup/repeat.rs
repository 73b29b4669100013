//! Compares a delivery with what earlier deliveries of the same event said.

use hookfold_providers::{EventId, Normalised, Unreadable};
use hookfold_schemas::{Balance, Delivery, Reason, UserEvent};

use crate::dedup::hashes::{Baseline, FieldHashes};
use crate::dedup::identity::IdentityRecord;
use crate::entity::Entity;
use crate::entity::user::with_balance_time;
use crate::merge::fields::{FieldTree, Leaf, Path};
use crate::release_0_1::{self, Recalled};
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

pub(crate) fn hashes_of(incoming: &Normalised) -> FieldHashes {
    FieldHashes::of(&StatedFields(incoming))
}

pub(crate) fn compare(
    known: &IdentityRecord,
    entity: &Entity,
    delivery: &Delivery,
    incoming: &Normalised,
) -> Result<Repeat, DecodeError> {
    Ok(match release_0_1::recall(known, entity, delivery, incoming)? {
        None if known.hashes == hashes_of(incoming) => Repeat::NothingNew,
        None => compare_leaves(Baseline::exact(&known.hashes)?, incoming),
        Some(Recalled::Identical) => Repeat::AlreadyApplied,
        Some(Recalled::Fields(baseline)) => compare_leaves(baseline, incoming),
        Some(Recalled::DiffersIn(path)) => contradiction(incoming.id, &[path.to_owned()]),
    })
}

/// Gives a user's repeat the time of its first delivery, and keeps its balance only if it says more of that.
pub(crate) fn as_first_delivered(
    mut incoming: Normalised,
    known: &IdentityRecord,
    entity: &Entity,
    changes_balance: bool,
) -> Normalised {
    if incoming.event.user.is_none() {
        return incoming;
    }
    let occurred_at =
        known.occurred_at.unwrap_or_else(|| release_0_1::first_occurred_at(known, entity, &incoming));
    incoming.event.occurred_at = occurred_at;
    let Some(fields) = &mut incoming.event.user else { return incoming };
    if !changes_balance {
        fields.balance = None;
        fields.cleared.retain(|name| name != "balance");
    }
    if let (Some(balance), None) = (&mut fields.balance, incoming.stated_balance_time) {
        balance.updated_at = incoming.event.occurred_at;
    }
    incoming
}

fn compare_leaves(mut baseline: Baseline, incoming: &Normalised) -> Repeat {
    let name = if incoming.event.order.is_some() { "order" } else { "user" };
    // A balance has a time of its own, so a null would not tie with the event's value, as other nulls do.
    let may_clear_balance = clears_balance(incoming) && !baseline.has_any(&any_balance());
    let differences = baseline.add(name, &StatedFields(incoming));
    if !differences.contradicted.is_empty() {
        contradiction(incoming.id, &differences.contradicted)
    } else if differences.added.is_empty() {
        Repeat::NothingNew
    } else {
        let adds_to_balance = differences.added.iter().any(|path| path.starts_with("user.balance."));
        let changes_balance = adds_to_balance || may_clear_balance;
        Repeat::AddsFields { hashes: baseline.into_hashes(), changes_balance }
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
