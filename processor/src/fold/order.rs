//! An order's status only climbs, and each detail comes from the highest-ranking event that gives it.

use hookfold_providers::EventId;
use hookfold_schemas::{Amount, Event, EventType, Money, OrderEvent, OrderState, OrderStatus, Timestamp};
use serde::{Deserialize, Serialize};

use super::stamps::{Stamps, replace};

const MAX_REFUND_CURRENCIES: usize = 16;

/// Only what the body says counts: the time of sending or receipt differs between retries.
type Stamp = (OrderStatus, Option<Timestamp>, EventId);

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct OrderFold {
    /// Its ids and bookkeeping are blank between revisions, to keep the changelog small.
    state: OrderState,
    stamps: Stamps<Stamp>,
    /// Whether a failure, cancellation or expiry has been seen.
    went_wrong: bool,
    /// One sum for each currency.
    refunds: Vec<Money>,
}

impl OrderFold {
    /// Calls `emit` with the new revision, if there is one. An error names a limit, and changes nothing.
    ///
    /// A refund must be applied only once. Every other event may be repeated.
    pub(crate) fn apply(
        &mut self,
        id: EventId,
        mut event: Event,
        emit: impl FnOnce(&OrderState),
    ) -> Result<(), &'static str> {
        let Some(mut order) = event.order.take() else { return Ok(()) };
        let reported = match (order.status, order.refund.take().and_then(|refund| refund.amount)) {
            (Some(status), _) => status,
            (None, Some(refund)) if event.r#type == EventType::ORDER_REFUNDED => {
                self.add_refund(refund)?;
                OrderStatus::Pending
            }
            (None, _) => return Ok(()),
        };
        self.went_wrong |=
            matches!(reported, OrderStatus::Expired | OrderStatus::Cancelled | OrderStatus::Failed);

        let before = self.state.status;
        let mut status = before.max(reported);
        let has_completed = status >= OrderStatus::Completed;
        if has_completed {
            order.failure = None;
        }
        let mut changed = self.merge_details((reported, order.updated_at, id), *order);
        let refunded = self.refunded();
        let state = &mut self.state;
        if has_completed {
            changed |= replace(&mut state.failure, None);
            changed |= replace(&mut state.conflict, self.went_wrong);
            if let (Some(refunded), Some(total)) = (&refunded, &state.total)
                && refunded.currency == total.currency
                && refunded.amount >= total.amount
            {
                status = OrderStatus::Refunded;
            }
        }
        changed |= replace(&mut state.refunded, refunded);
        changed |= replace(&mut state.status, status);

        if changed {
            state.previous_status = (state.revision > 0).then_some(before);
            state.revision += 1;
            state.revised_at = event.received_at;
            (state.source, state.provider) = (event.source, event.provider);
            (state.order_id, state.revised_by) = (event.entity_id, event.event_id);
            emit(state);
            (state.source, state.provider, state.order_id, state.revised_by, state.revised_at) =
                Default::default();
        }
        Ok(())
    }

    pub(crate) fn into_state(self) -> OrderState {
        self.state
    }

    pub(crate) fn has_conflict(&self) -> bool {
        self.state.conflict
    }

    fn merge_details(&mut self, stamp: Stamp, order: OrderEvent) -> bool {
        // The bit numbers are stored, so they never change.
        macro_rules! merge {
            ($($bit:literal $field:ident),*) => {{
                let given = $(u64::from(order.$field.iter().len() > 0) << $bit)|*;
                let won = self.stamps.claim(stamp, given);
                $((won >> $bit & 1 == 1 && replace(&mut self.state.$field, order.$field)))|*
            }};
        }
        merge! {
            0 provider_status, 1 merchant_ref, 2 customer_id, 3 total, 4 total_minor, 5 subtotal, 6 discount,
            7 failure, 8 items, 9 crypto, 10 payment_method, 11 payment_status, 12 server_id, 13 character_id,
            14 bundle_id, 15 bundle_external_id, 16 tokens, 17 digital_currency, 18 source_type, 19 created_by,
            20 created_at, 21 updated_at, 22 completed_at
        }
    }

    fn add_refund(&mut self, refund: Money) -> Result<(), &'static str> {
        match self.refunds.binary_search_by(|sum| sum.currency.cmp(&refund.currency)) {
            Ok(index) => {
                let sum: &mut Amount = &mut self.refunds[index].amount;
                *sum = sum
                    .checked_add(refund.amount)
                    .ok_or("`refund.amount` takes the sum of refunds past 20 digits")?;
            }
            Err(_) if self.refunds.len() == MAX_REFUND_CURRENCIES => {
                return Err("`refund.amount` is in a 17th currency for one order");
            }
            Err(index) => self.refunds.insert(index, refund),
        }
        Ok(())
    }

    /// Currencies are never added together. The total's own is shown, or else the first by name.
    fn refunded(&self) -> Option<Money> {
        let currency = self.state.total.as_ref().map(|total| &total.currency);
        self.refunds.iter().find(|sum| Some(&sum.currency) == currency).or(self.refunds.first()).cloned()
    }
}
