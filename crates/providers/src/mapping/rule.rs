//! One rule, with its mappings and the defaults worked in.

use std::collections::BTreeSet;
use std::sync::Arc;

use hookfold_schemas::{Delivery, Event, EventType, OrderStatus};

use super::fields::{Fields, Values};
use super::money::Units;
use super::target::{Group, Slot};
use super::value::{Body, Condition, Value};
use super::{order, user};
use crate::Unreadable;
use crate::json::{dates, read};
use crate::parsed::Reading;

/// Each type of event, and what it is about.
pub(crate) const EVENTS: &[(&str, Subject)] = &[
    (EventType::ORDER_CREATED, Subject::Order(OrderStatus::Created)),
    (EventType::ORDER_PENDING, Subject::Order(OrderStatus::Pending)),
    (EventType::ORDER_EXPIRED, Subject::Order(OrderStatus::Expired)),
    (EventType::ORDER_CANCELLED, Subject::Order(OrderStatus::Cancelled)),
    (EventType::ORDER_FAILED, Subject::Order(OrderStatus::Failed)),
    (EventType::ORDER_COMPLETED, Subject::Order(OrderStatus::Completed)),
    (EventType::ORDER_REFUNDED, Subject::Refund),
    (EventType::ORDER_REFUND_CANCELLED, Subject::Refund),
    (EventType::USER_CREATED, Subject::User),
    (EventType::USER_UPDATED_PROFILE, Subject::User),
    (EventType::USER_UPDATED_EKYC, Subject::User),
    (EventType::USER_UPDATED_BALANCE, Subject::User),
    (EventType::USER_UPDATED_TIER, Subject::User),
    (EventType::USER_ACTIVATED, Subject::User),
    (EventType::USER_DELETED, Subject::User),
];

const REFERENCES: [Slot; 6] = [
    Slot::ProviderEventId,
    Slot::MerchantRef,
    Slot::CustomerId,
    Slot::MemberId,
    Slot::CryptoToAddress,
    Slot::CryptoTransactionHash,
];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Subject {
    Order(OrderStatus),
    Refund,
    User,
}

pub(crate) struct Rule {
    /// In its file.
    pub line: usize,
    /// In lower case. One that ends with `*` stands for all that begin so.
    pub types: Vec<String>,
    pub when: Vec<Condition>,
    pub note: Option<String>,
    /// `None` ignores.
    pub event: Option<EventRule>,
}

pub(crate) struct EventRule {
    pub kind: &'static str,
    pub subject: Subject,
    pub in_doubt: bool,
    pub id: Value,
    pub identity: Vec<Value>,
    pub values: Values,
    pub units: Arc<Units>,
}

impl Subject {
    pub(crate) fn has(self, slot: Slot) -> bool {
        match slot.group() {
            Group::Any => true,
            Group::Order | Group::Line => self != Self::User,
            Group::Refund => self == Self::Refund,
            Group::User => self == Self::User,
        }
    }
}

impl Rule {
    pub(crate) fn names(&self, kind: &str) -> bool {
        self.types
            .iter()
            .any(|own| own.strip_suffix('*').map_or(own == kind, |start| kind.starts_with(start)))
    }
}

/// What bodies call the ids and references that these rules read.
pub(crate) fn reference_names(rules: &[Rule]) -> Vec<String> {
    let mut names = BTreeSet::new();
    for rule in rules.iter().filter_map(|rule| rule.event.as_ref()) {
        let values = REFERENCES.iter().filter_map(|slot| rule.values[*slot as usize].as_ref());
        names.extend(values.chain([&rule.id]).flat_map(Value::names).cloned());
    }
    names.into_iter().collect()
}

impl EventRule {
    pub(crate) fn entity_id(&self, body: &Body) -> Result<String, Unreadable> {
        body.get(&self.id, None).required(read::entity_id)
    }

    /// The mapped fields for which the body has no value. A line's are left out.
    pub(crate) fn absent_fields(&self, body: &Body) -> Vec<&'static str> {
        let is_absent = |slot: &&Slot| {
            let value = self.values[**slot as usize].as_ref().filter(|_| slot.group() != Group::Line);
            value.is_some_and(|value| body.get(value, None).value().is_none())
        };
        Slot::ALL.iter().filter(is_absent).map(|slot| slot.name()).collect()
    }

    /// No part may be absent: two refunds without their ids would count as one.
    pub(crate) fn identity(&self, body: &Body) -> Result<Vec<String>, Unreadable> {
        let parts = self.identity.iter().map(|part| body.get(part, None).required(read::id));
        std::iter::once(Ok(self.kind.to_owned())).chain(parts).collect()
    }

    pub(crate) fn read(&self, body: &Body, delivery: &Delivery) -> Result<Reading, Unreadable> {
        let (entity_id, identity) = (self.entity_id(body)?, self.identity(body)?);
        let fields = Fields { values: &self.values, body };
        let time = fields.get(Slot::OccurredAt);
        let stated = time.optional(dates::time);
        let mut event = Event {
            r#type: self.kind.to_owned(),
            entity_id,
            occurred_at: stated.or(delivery.signed_at).unwrap_or(delivery.received_at),
            provider_event_id: fields.get(Slot::ProviderEventId).optional(read::id),
            provider_timestamp: stated,
            provider_version: fields.text(Slot::ProviderVersion),
            description: fields.text(Slot::Description),
            ..Event::default()
        };
        let status = match self.subject {
            Subject::Order(status) => Some(status),
            Subject::Refund => None,
            Subject::User => {
                event.occurred_at = dates::believed(time, event.occurred_at, delivery);
                let (user, stated_balance_time) = user::read(fields, event.occurred_at, delivery);
                event.user = Some(user.into());
                return Ok(Reading { identity, event, stated_balance_time });
            }
        };
        event.order = Some(order::read(fields, &self.units, self.kind, status)?.into());
        Ok(Reading { identity, event, stated_balance_time: None })
    }
}
