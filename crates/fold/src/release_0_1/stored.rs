//! Reads the entities and identities that release 0.1.0 stored, and recalls what their events said.
//!
//! A value was positional postcard. Its types are frozen here and in `hookfold_providers::release_0_1::Layout`.
//! Reading one never changes its state, which must go on matching its topic.

use std::time::Duration;

use hookfold_providers::EventId;
use hookfold_providers::release_0_1::{Layout, Meaning, meaning};
use hookfold_schemas::{OrderEvent, OrderState, OrderStatus, Timestamp, UserEvent, UserState};
use serde::Deserialize;

use crate::dedup::identity::Identity;
use crate::entity::Entity;
use crate::entity::order::{CRYPTO, Order, PAYMENT_STATUS};
use crate::entity::payment::Payment;
use crate::entity::revision::Revision;
use crate::entity::user::{EKYC, PROFILE, TIER, User};
use crate::merge::fields::Record;
use crate::merge::owners::{Group, Holder, Stamp, Stamps};
use crate::storage::encoding::{DecodeError, take};

const MAX_GUESSES: usize = 512;
const MAX_CLOCK_LEAD: Duration = Duration::from_secs(3600);

#[derive(Deserialize)]
struct FrozenIdentity {
    meaning: Meaning,
    seen_at: Option<Timestamp>,
}

#[derive(Deserialize)]
struct FrozenOrderStamp {
    status: OrderStatus,
    updated_at: Option<Timestamp>,
    id: EventId,
}

#[derive(Deserialize)]
struct FrozenUserStamp {
    time: Timestamp,
    is_update: bool,
    provider_event_id: Option<String>,
    id: EventId,
}

pub(crate) fn identity(id: EventId, input: &mut &[u8]) -> Result<Identity, DecodeError> {
    let FrozenIdentity { meaning, seen_at } = take(input)?;
    Ok(Identity { id, seen_at, meaning: Some(meaning), ..Identity::default() })
}

/// The first field of an entity.
pub(crate) fn seen(input: &mut &[u8]) -> Result<Vec<Identity>, DecodeError> {
    (0..take::<usize>(input)?).map(|_| identity(take(input)?, input)).collect()
}

pub(crate) fn entity(input: &mut &[u8]) -> Result<Entity, DecodeError> {
    Ok(Entity {
        seen: seen(input)?,
        has_overflowed: take(input)?,
        order: take::<bool>(input)?.then(|| order(input).map(Box::new)).transpose()?,
        user: take::<bool>(input)?.then(|| user(input).map(Box::new)).transpose()?,
    })
}

fn order(input: &mut &[u8]) -> Result<Order, DecodeError> {
    const CRYPTO_AS_A_WHOLE: u64 = 1 << 9;
    let state = OrderState::read(input).ok_or(DecodeError::Malformed)?;
    let (stamps, went_wrong): (Vec<(FrozenOrderStamp, u64)>, bool) = take(input)?;
    let payment = Payment::of(state.payment_status.as_deref());
    let holder = |(stamp, held): (FrozenOrderStamp, u64)| {
        let FrozenOrderStamp { status, updated_at: time, id } = stamp;
        let precedence = if held & PAYMENT_STATUS == 0 { Payment::Waiting } else { payment } as u8;
        let stamp = Stamp { rank: status as u8, time, precedence, name: String::new(), id };
        let mut holder = Holder { stamp, fields: vec![held & !CRYPTO_AS_A_WHOLE] };
        if let Some(crypto) = state.crypto.as_ref().filter(|_| held & CRYPTO_AS_A_WHOLE != 0) {
            holder.hold(CRYPTO, crypto.given());
        }
        holder
    };
    Ok(Order {
        revision: Revision { number: state.revision, ..Revision::default() },
        status: state.status,
        previous_status: state.previous_status,
        conflict: state.conflict,
        went_wrong: went_wrong || payment == Payment::Reversed,
        refunds: Layout::read(input).ok_or(DecodeError::Malformed)?,
        stamps: Stamps(stamps.into_iter().map(holder).collect()),
        details: OrderEvent {
            provider_status: state.provider_status,
            merchant_ref: state.merchant_ref,
            customer_id: state.customer_id,
            total: state.total,
            total_minor: state.total_minor,
            subtotal: state.subtotal,
            discount: state.discount,
            failure: state.failure,
            items: state.items,
            crypto: state.crypto,
            payment_method: state.payment_method,
            payment_status: state.payment_status,
            server_id: state.server_id,
            character_id: state.character_id,
            bundle_id: state.bundle_id,
            bundle_external_id: state.bundle_external_id,
            tokens: state.tokens,
            digital_currency: state.digital_currency,
            source_type: state.source_type,
            created_by: state.created_by,
            created_at: state.created_at,
            updated_at: state.updated_at,
            completed_at: state.completed_at,
            ..OrderEvent::default()
        },
    })
}

fn user(input: &mut &[u8]) -> Result<User, DecodeError> {
    /// Each group's first bit and number of fields, in the one set that all shared.
    const BITS: [(Group, u32, u32); 4] = [(Group::OWN, 0, 2), (PROFILE, 2, 12), (TIER, 14, 3), (EKYC, 17, 5)];
    let UserState { revision, deleted, activated, member_id, profile, balance, tier, ekyc, .. } =
        Layout::read(input).ok_or(DecodeError::Malformed)?;
    let holder = |(stamp, held): (FrozenUserStamp, u64)| {
        let FrozenUserStamp { time, is_update, provider_event_id, id } = stamp;
        let name = provider_event_id.unwrap_or_default();
        let stamp = Stamp { rank: 0, time: Some(time), precedence: is_update.into(), name, id };
        let mut holder = Holder { stamp, fields: Vec::new() };
        for (group, first, count) in BITS {
            holder.hold(group, held >> first & ((1 << count) - 1));
        }
        holder
    };
    Ok(User {
        revision: Revision { number: revision, ..Revision::default() },
        deleted,
        activated,
        details: UserEvent { member_id, profile, balance, tier, ekyc, ..UserEvent::default() },
        stamps: Stamps(take::<Vec<_>>(input)?.into_iter().map(holder).collect()),
    })
}

/// That release believed a sender's clock, so one event dated in the future could freeze a user's fields.
/// Such a stamp now counts as of when its event was seen or, if that is forgotten, of the latest believable stamp.
pub(crate) fn correct_future_stamps(entity: &mut Entity, clock: Timestamp) {
    let Entity { seen, user: Some(user), .. } = entity else { return };
    let seen_at = |stamp: &Stamp| seen.iter().find(|identity| identity.id == stamp.id)?.seen_at;
    let is_believable = |stamp: &Stamp| {
        stamp.time.unwrap_or_default().since(seen_at(stamp).unwrap_or(clock)) <= MAX_CLOCK_LEAD
    };
    let stamps = user.stamps.0.iter().map(|holder| &holder.stamp);
    let latest = stamps.filter(|stamp| is_believable(stamp)).filter_map(|stamp| stamp.time).max();
    for Holder { stamp, .. } in user.stamps.0.iter_mut().filter(|holder| !is_believable(&holder.stamp)) {
        stamp.time = seen_at(stamp).or(latest);
    }
}

/// Looks for the fields whose digest is `wanted`, given a repeat of their event and the order's details.
///
/// Each field was most likely as in the repeat, as in the state, or absent. Nothing else can find a refund's
/// amount again, since refunds were kept only as sums.
pub(crate) fn guess_order(wanted: Meaning, repeat: &OrderEvent, details: &OrderEvent) -> Option<OrderEvent> {
    let details = OrderEvent { status: repeat.status, refund: repeat.refund.clone(), ..details.clone() };
    let mut choices: Vec<(u64, Vec<OrderEvent>)> = Vec::new();
    for field in OrderEvent::FIELDS.iter().map(|(number, _)| 1 << number) {
        let (repeated, kept) = (repeat.only(field), details.only(field));
        let agree = repeated == kept;
        let mut values = vec![repeated];
        for value in [kept, OrderEvent::default()] {
            values.extend((!values.contains(&value)).then_some(value));
        }
        // Those in front vary first, and a difference is the likeliest place for the answer.
        choices.insert(if agree { choices.len() } else { 0 }, (field, values));
    }
    choices.retain(|(_, values)| values.len() > 1);
    let count = choices.iter().fold(1_usize, |count, (_, values)| count.saturating_mul(values.len()));
    let guess = |mut number: usize| {
        let mut guess = repeat.clone();
        for (field, values) in &choices {
            guess.adopt(values[number % values.len()].clone(), *field, 0);
            number /= values.len();
        }
        guess
    };
    (0..count.min(MAX_GUESSES)).map(guess).find(|guess| meaning(guess) == wanted)
}
