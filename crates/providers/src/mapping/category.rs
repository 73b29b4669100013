//! The types of event that a rule can produce, and which kind of entity's code reads each.

use std::sync::LazyLock;

use hookfold_entities::EntityKind;
use hookfold_schemas::{Delivery, EventType, OrderStatus};

use super::fields::MappedFields;
use super::money::Units;
use super::target::{self, AppliesTo, Target};
use super::{order, user};
use crate::Unreadable;
use crate::parsed::ParsedEvent;

/// Each type of event that a rule can produce, with its category.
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

/// The targets of all kinds, in the order of their indexes.
pub(crate) static ALL_TARGETS: LazyLock<Vec<Target>> = LazyLock::new(|| {
    let of_kinds = EntityKind::ALL.into_iter().flat_map(|kind| match kind {
        EntityKind::Order => order::TARGETS,
        EntityKind::User => user::TARGETS,
    });
    let mut targets: Vec<_> = target::TARGETS.iter().chain(of_kinds).copied().collect();
    targets.sort();
    targets
});

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum EventCategory {
    /// An event that reports an order's status.
    Order(OrderStatus),
    Refund,
    User,
}

impl EventCategory {
    pub(crate) fn kind(self) -> EntityKind {
        match self {
            Self::Order(_) | Self::Refund => EntityKind::Order,
            Self::User => EntityKind::User,
        }
    }

    pub(crate) fn has(self, target: Target) -> bool {
        match target.applies_to {
            AppliesTo::AllEvents => true,
            AppliesTo::Kind(kind) => self.kind() == kind,
            AppliesTo::OrderLines => self.kind() == EntityKind::Order,
            AppliesTo::Refunds => self == Self::Refund,
        }
    }

    /// Adds the entity's fields to an event that has only the fields that all events share.
    pub(super) fn read_into(
        self,
        parsed: &mut ParsedEvent,
        fields: MappedFields,
        units: &Units,
        delivery: &Delivery,
    ) -> Result<(), Unreadable> {
        match self {
            Self::Order(status) => order::read_into(&mut parsed.event, fields, units, Some(status))?,
            Self::Refund => order::read_into(&mut parsed.event, fields, units, None)?,
            Self::User => user::read_into(parsed, fields, delivery),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_table_of_targets_begins_where_another_ends_since_values_are_found_by_index() {
        assert!(ALL_TARGETS.iter().enumerate().all(|(index, target)| target.index == index));
    }
}
