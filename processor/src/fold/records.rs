//! The records of the changelog, which the local store holds too, byte for byte.
//!
//! | key | value |
//! |---|---|
//! | `e` + entity key | `Entity` |
//! | `i` + event id | `Identity` |
//!
//! A value is a version byte, then postcard, which has no field names. So any change to these types, or to
//! the states inside them, needs a new version and a reader for the old one. `samples/` holds version 1.

use hookfold_providers::EventId;
use hookfold_schemas::{OrderState, UserState};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::entity::Entity;

pub(crate) const VERSION: u8 = 1;
pub(crate) const ENTITY: u8 = b'e';
pub(crate) const IDENTITY: u8 = b'i';

/// A changelog record. `None` is a tombstone.
pub(crate) type Change = (Box<[u8]>, Option<Box<[u8]>>);

#[derive(Debug, thiserror::Error)]
#[error("a stored record cannot be read by this release")]
pub struct Undecodable;

/// What the changelog holds of a user or order. Its ids, `revised_by` and `revised_at` may be blank.
#[derive(Debug, Clone, PartialEq)]
pub enum StoredState {
    User(Box<UserState>),
    Order(Box<OrderState>),
}

/// The entity's key and state, if this changelog record holds one.
pub fn stored_state(key: &[u8], value: &[u8]) -> Result<Option<(String, StoredState)>, Undecodable> {
    let Some(key) = key.strip_prefix(&[ENTITY]) else { return Ok(None) };
    let Entity { order, user, .. } = decode(value)?;
    let order = order.map(|order| StoredState::Order(order.into_state().into()));
    let user = user.map(|user| StoredState::User(user.into_state().into()));
    let state = order.or(user).filter(|state| state.revision() > 0);
    Ok(state.map(|state| (String::from_utf8_lossy(key).into_owned(), state)))
}

impl StoredState {
    pub fn revision(&self) -> i64 {
        match self {
            Self::User(user) => user.revision,
            Self::Order(order) => order.revision,
        }
    }
}

pub(crate) fn entity_key(key: &str) -> Box<[u8]> {
    [&[ENTITY], key.as_bytes()].concat().into()
}

pub(crate) fn identity_key(id: EventId) -> Box<[u8]> {
    [&[IDENTITY], &id.0[..]].concat().into()
}

pub(crate) fn encode(value: &impl Serialize) -> Box<[u8]> {
    let mut bytes = Vec::with_capacity(1024);
    bytes.push(VERSION);
    postcard::to_io(value, &mut bytes).expect("a stored value is plain data");
    bytes.as_slice().into()
}

/// Reads a value, or as many of its first fields as `T` has.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Undecodable> {
    let payload = bytes.strip_prefix(&[VERSION]).ok_or(Undecodable)?;
    postcard::from_bytes(payload).map_err(|_| Undecodable)
}

#[cfg(test)]
mod tests {
    use hookfold_schemas::OrderStatus;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::fold::batch::tests::{Changelog, sent};
    use crate::fold::batch::{Outcome, Stream};

    /// The samples come from one processor, which was sent these fixtures for `id-1`, and then 20 refunds
    /// of 0.01 HKD, `n-0` to `n-19`.
    const SAMPLED: [&str; 8] = [
        "galaxyjoy/created",
        "galaxyjoy/updated-ekyc",
        "galaxyjoy/updated-balance",
        "galaxyjoy/updated-tier",
        "gameso/failed",
        "carry1st/successful",
        "onramp/completed",
        "divit/paid",
    ];

    fn sample_changelog() -> Changelog {
        let record = |line: &str| {
            let (key, value) = line.split_once(' ').unwrap();
            (hex::decode(key).unwrap().into(), hex::decode(value).unwrap().into())
        };
        Changelog(
            include_str!("../../samples/changelog-1.hex").lines().map(record).collect(),
            Default::default(),
        )
    }

    #[test]
    fn a_changelog_of_format_1_is_carried_on_from() {
        let mut changelog = sample_changelog();
        let refund = |reference, amount| sent("divit/refunded").with("r-1", reference).with("1000", amount);
        for repeat in SAMPLED.map(sent).iter().chain([&refund("n-19", "1")]) {
            assert_eq!(changelog.outcome(0, repeat), Outcome::Duplicate, "{repeat:?}");
        }

        let next = [
            sent("gameso/completed"),
            refund("last", "8785"),
            sent("galaxyjoy/updated-profile"),
            sent("galaxyjoy/activated"),
        ];
        let folded = changelog.process(0, &next);
        let orders = folded.values::<OrderState>(Stream::Orders);
        let orders: Vec<_> =
            orders.iter().map(|order| (order.revision, order.status, order.conflict)).collect();
        assert_eq!(orders, [(2, OrderStatus::Completed, true), (22, OrderStatus::Refunded, false)]);

        // The profile update is older than the sampled eKYC event, so only the activation counts.
        let [user] = &folded.values::<UserState>(Stream::Users)[..] else { panic!("one revision") };
        assert_eq!((user.revision, user.activated), (5, true));
        assert_eq!(user.profile.as_ref().unwrap().email.as_deref(), Some("mau.thu@example.com"));
        assert_eq!(
            user.ekyc.as_ref().unwrap().national_id.as_ref().unwrap().expires_on.unwrap().to_string(),
            "2035-11-05"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_cut_record_is_an_error_and_a_damaged_one_no_panic(cut: prop::sample::Index, damage: [(prop::sample::Index, u8); 4]) {
            for (_, mut value) in sample_changelog().0.into_iter().filter(|(key, _)| key[0] == ENTITY) {
                prop_assert!(decode::<Entity>(&value[..cut.index(value.len())]).is_err());
                for (place, byte) in damage {
                    *place.get_mut(&mut value) = byte;
                    _ = decode::<Entity>(&value);
                }
            }
        }
    }
}
