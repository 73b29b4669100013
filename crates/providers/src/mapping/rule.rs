//! One rule, with its mappings and the defaults worked in.

use std::collections::BTreeSet;
use std::sync::Arc;

use hookfold_entities::EntityKind;
use hookfold_schemas::{Delivery, Event, EventType, OrderStatus};

use super::fields::{MappedFields, Values};
use super::money::Units;
use super::target::{Group, Target};
use super::value::{Body, Condition, Value};
use super::{order, user};
use crate::Unreadable;
use crate::json::{dates, read};
use crate::parsed::ParsedEvent;

/// Each type of event, and what it is about.
pub(crate) const EVENTS: &[(&str, EventCategory)] = &[
    (EventType::ORDER_CREATED, EventCategory::Order(OrderStatus::Created)),
    (EventType::ORDER_PENDING, EventCategory::Order(OrderStatus::Pending)),
    (EventType::ORDER_EXPIRED, EventCategory::Order(OrderStatus::Expired)),
    (EventType::ORDER_CANCELLED, EventCategory::Order(OrderStatus::Cancelled)),
    (EventType::ORDER_FAILED, EventCategory::Order(OrderStatus::Failed)),
    (EventType::ORDER_COMPLETED, EventCategory::Order(OrderStatus::Completed)),
    (EventType::ORDER_REFUNDED, EventCategory::Refund),
    (EventType::ORDER_REFUND_CANCELLED, EventCategory::Refund),
    (EventType::USER_CREATED, EventCategory::User),
    (EventType::USER_UPDATED_PROFILE, EventCategory::User),
    (EventType::USER_UPDATED_EKYC, EventCategory::User),
    (EventType::USER_UPDATED_BALANCE, EventCategory::User),
    (EventType::USER_UPDATED_TIER, EventCategory::User),
    (EventType::USER_ACTIVATED, EventCategory::User),
    (EventType::USER_DELETED, EventCategory::User),
];

const REFERENCES: [Target; 6] = [
    Target::ProviderEventId,
    Target::MerchantRef,
    Target::CustomerId,
    Target::MemberId,
    Target::CryptoToAddress,
    Target::CryptoTransactionHash,
];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum EventCategory {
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
    pub event_type: &'static str,
    pub category: EventCategory,
    pub in_doubt: bool,
    pub id: Value,
    pub identity: Vec<Value>,
    pub values: Values,
    pub units: Arc<Units>,
}

impl EventCategory {
    pub(crate) fn kind(self) -> EntityKind {
        match self {
            Self::Order(_) | Self::Refund => EntityKind::Order,
            Self::User => EntityKind::User,
        }
    }

    pub(crate) fn has(self, target: Target) -> bool {
        match target.group() {
            Group::Any => true,
            Group::Order | Group::Line => self.kind() == EntityKind::Order,
            Group::Refund => self == Self::Refund,
            Group::User => self.kind() == EntityKind::User,
        }
    }
}

impl Rule {
    pub(crate) fn names(&self, provider_type: &str) -> bool {
        self.types.iter().any(|own| {
            own.strip_suffix('*').map_or(own == provider_type, |start| provider_type.starts_with(start))
        })
    }
}

/// What bodies call the ids and references that these rules read.
pub(crate) fn reference_names(rules: &[Rule]) -> Vec<String> {
    let mut names = BTreeSet::new();
    for rule in rules.iter().filter_map(|rule| rule.event.as_ref()) {
        let values = REFERENCES.iter().filter_map(|target| rule.values[*target as usize].as_ref());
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
        let is_absent = |target: &&Target| {
            let value = self.values[**target as usize].as_ref().filter(|_| target.group() != Group::Line);
            value.is_some_and(|value| body.get(value, None).value().is_none())
        };
        Target::ALL.iter().filter(is_absent).map(|target| target.name()).collect()
    }

    /// No part may be absent: two refunds without their ids would count as one.
    pub(crate) fn identity(&self, body: &Body) -> Result<Vec<String>, Unreadable> {
        let parts = self.identity.iter().map(|part| body.get(part, None).required(read::id));
        std::iter::once(Ok(self.event_type.to_owned())).chain(parts).collect()
    }

    pub(crate) fn read(&self, body: &Body, delivery: &Delivery) -> Result<ParsedEvent, Unreadable> {
        let (entity_id, identity) = (self.entity_id(body)?, self.identity(body)?);
        let fields = MappedFields { values: &self.values, body };
        let time = fields.get(Target::OccurredAt);
        let stated = time.optional(dates::time);
        let mut event = Event {
            r#type: self.event_type.to_owned(),
            entity_id,
            occurred_at: stated.or(delivery.signed_at).unwrap_or(delivery.received_at),
            provider_event_id: fields.get(Target::ProviderEventId).optional(read::id),
            provider_timestamp: stated,
            provider_version: fields.text(Target::ProviderVersion),
            description: fields.text(Target::Description),
            ..Event::default()
        };
        let status = match self.category {
            EventCategory::Order(status) => Some(status),
            EventCategory::Refund => None,
            EventCategory::User => {
                event.occurred_at = dates::clamp_to_delivery(time, event.occurred_at, delivery);
                let (user, stated_balance_time) = user::read(fields, event.occurred_at, delivery);
                event.user = Some(user.into());
                return Ok(ParsedEvent { identity, event, stated_balance_time });
            }
        };
        event.order = Some(order::read(fields, &self.units, self.event_type, status)?.into());
        Ok(ParsedEvent { identity, event, stated_balance_time: None })
    }
}
