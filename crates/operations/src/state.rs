//! One user or order now.

use hookfold_fold::StoredState;
use hookfold_kafka::{Decoder, Registry, RegistryError, Topic};
use hookfold_schemas::{Money, OrderState, Timestamp, UserState};
use rdkafka::{Message, Offset};
use serde::Serialize;

use crate::cluster::Cluster;
use crate::error::Result;
use crate::progress::OnProgress;

#[derive(Serialize)]
#[serde(untagged)]
pub enum State {
    User(Box<UserState>),
    Order(Box<OrderState>),
}

pub struct StateDecoder(Decoder<UserState>, Decoder<OrderState>);

impl StateDecoder {
    pub fn new(registry: Option<Registry>) -> Self {
        Self(Decoder::new(registry.clone()), Decoder::new(registry))
    }

    pub fn decode(&mut self, topic: Topic, value: &[u8]) -> std::result::Result<State, RegistryError> {
        Ok(match topic {
            Topic::UserState => State::User(self.0.decode(value)?.into()),
            _ => State::Order(self.1.decode(value)?.into()),
        })
    }
}

impl From<StoredState> for State {
    fn from(stored: StoredState) -> Self {
        match stored {
            StoredState::User(user) => Self::User(user),
            StoredState::Order(order) => Self::Order(order),
        }
    }
}

impl State {
    pub(crate) fn revision(&self) -> i64 {
        match self {
            Self::User(user) => user.revision,
            Self::Order(order) => order.revision,
        }
    }

    /// The id of the event that made this revision, and when that was received.
    pub(crate) fn cause(&self) -> (&str, Timestamp) {
        match self {
            Self::User(user) => (&user.revised_by, user.revised_at),
            Self::Order(order) => (&order.revised_by, order.revised_at),
        }
    }

    /// One line. A user's has their tier, points and eKYC status, which are personal details.
    pub fn summary(&self) -> String {
        format!("revision {}: {}", self.revision(), self.gist())
    }

    pub(crate) fn gist(&self) -> String {
        let money = |money: &Money| format!("{} {}", money.amount, money.currency);
        let flag = |is_set: bool, word: &str| is_set.then(|| word.to_owned());
        let parts = match self {
            Self::Order(order) => [
                Some(order.status.to_string()),
                order.total.as_ref().map(money),
                order.refunded.as_ref().map(|refunded| format!("{} refunded", money(refunded))),
                flag(order.conflict, "in conflict"),
            ],
            Self::User(user) => [
                flag(user.deleted, "deleted")
                    .or(flag(user.activated, "activated"))
                    .or(flag(true, "not activated")),
                user.tier.as_ref().and_then(|tier| tier.name.clone()),
                user.balance.as_ref().map(|balance| format!("{} points", balance.points)),
                user.ekyc.as_ref().and_then(|ekyc| Some(format!("eKYC {}", ekyc.status.as_ref()?))),
            ],
        };
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }
}

/// Reads the key's partition from its start. `None` if no event has given `key` a state.
pub fn state(cluster: &Cluster, key: &str, progress: OnProgress) -> Result<Option<State>> {
    match last_state(cluster, (Topic::OrderState, Offset::Beginning), key, progress)? {
        None => last_state(cluster, (Topic::UserState, Offset::Beginning), key, progress),
        order => Ok(order),
    }
}

/// The same, from a revision that is known to be at this offset of this topic.
pub fn state_since(
    cluster: &Cluster,
    key: &str,
    (topic, offset): (Topic, i64),
    progress: OnProgress,
) -> Result<Option<State>> {
    last_state(cluster, (topic, Offset::Offset(offset)), key, progress)
}

fn last_state(
    cluster: &Cluster,
    from: (Topic, Offset),
    key: &str,
    progress: OnProgress,
) -> Result<Option<State>> {
    let (mut decoder, mut latest) = (StateDecoder::new(cluster.registry.clone()), None);
    cluster.each_of_key(from, key, progress, |record| {
        latest = Some(decoder.decode(from.0, record.payload().unwrap_or_default())?);
        Ok(())
    })?;
    Ok(latest)
}
