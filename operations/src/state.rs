//! `hookfold state`: one user or order now.

use anyhow::{Result, bail};
use hookfold_kafka::{Decoder, Registry, RegistryError, Topic};
use hookfold_schemas::{Money, OrderState, UserState};
use rdkafka::Message;
use serde::Serialize;
use serde_json::Value;

use super::{Cluster, KeyArgs};
use crate::output;

#[derive(Serialize)]
#[serde(untagged)]
pub(crate) enum State {
    User(Box<UserState>),
    Order(Box<OrderState>),
}

pub(crate) struct StateDecoder(Decoder<UserState>, Decoder<OrderState>);

impl StateDecoder {
    pub(crate) fn new(registry: Option<Registry>) -> Self {
        Self(Decoder::new(registry.clone()), Decoder::new(registry))
    }

    pub(crate) fn decode(&mut self, topic: Topic, value: &[u8]) -> Result<State, RegistryError> {
        Ok(match topic {
            Topic::UserState => State::User(self.0.decode(value)?.into()),
            _ => State::Order(self.1.decode(value)?.into()),
        })
    }
}

impl State {
    /// Its number, and the event that caused it.
    pub(crate) fn revision(&self) -> (i64, &str) {
        match self {
            Self::User(user) => (user.revision, &user.revised_by),
            Self::Order(order) => (order.revision, &order.revised_by),
        }
    }

    /// One line, with no personal detail.
    pub(crate) fn summary(&self) -> String {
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
        format!(
            "revision {}: {}",
            self.revision().0,
            parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
        )
    }
}

/// Every revision of `key` that compaction has left, oldest first.
pub(crate) fn each_revision(cluster: &Cluster, key: &str, mut visit: impl FnMut(State)) -> Result<()> {
    let mut decoder = StateDecoder::new(cluster.registry.clone());
    let mut is_found = false;
    for topic in [Topic::OrderState, Topic::UserState] {
        cluster.each_of_key(topic, key, |record| {
            is_found = true;
            visit(decoder.decode(topic, record.payload().unwrap_or_default())?);
            Ok(())
        })?;
        if is_found {
            break;
        }
    }
    Ok(())
}

pub(crate) fn run(args: &KeyArgs) -> Result<()> {
    let cluster = Cluster::connect(&args.common.config.load_or_dev()?)?;
    let mut latest = None;
    each_revision(&cluster, &args.key, |state| latest = Some(state))?;
    let Some(state) = latest else {
        bail!("{} has no state; `hookfold history` shows whether anything was delivered for it", args.key)
    };
    if args.common.json {
        return Ok(output::json(&state)?);
    }
    output::line(format!("{}  {}", args.key, state.summary()))?;
    let mut rows = Vec::new();
    flatten(String::new(), serde_json::to_value(&state)?, &mut rows);
    Ok(output::table(rows)?)
}

fn flatten(path: String, value: Value, rows: &mut Vec<[String; 2]>) {
    let dot = if path.is_empty() { "  " } else { "." };
    match value {
        Value::Null => {}
        Value::Object(fields) => {
            fields.into_iter().for_each(|(name, value)| flatten(format!("{path}{dot}{name}"), value, rows))
        }
        Value::Array(items) => {
            items.into_iter().enumerate().for_each(|(i, value)| flatten(format!("{path}[{i}]"), value, rows))
        }
        Value::String(text) => rows.push([path, text]),
        other => rows.push([path, other.to_string()]),
    }
}
