//! Reads an order's fields. Each has the reader and the need that the built-in providers give it.

use hookfold_schemas::{
    Creator, Crypto, DigitalCurrency, EventType, Failure, Item, Money, OrderEvent, OrderStatus, Refund,
};

use super::fields::Fields;
use super::money::Units;
use super::target::Slot;
use super::value::Element;
use crate::Unreadable;
use crate::json::{Field, Need, dates, numbers, read};
use crate::parsed::unless_empty;

/// Reads amounts in the order's currency.
struct Prices<'a> {
    units: &'a Units,
    currency: Field<'a>,
    code: Option<String>,
}

impl Prices<'_> {
    /// With the minor units as sent.
    fn read(&self, field: Field, need: Need) -> Result<Option<(Money, Option<i64>)>, Unreadable> {
        let Some(code) = &self.code else {
            if !field.is_blank() && self.currency.is_blank() {
                self.currency.warn("is missing, so its amount is left out");
            }
            return Ok(None);
        };
        let amount = field.read(need, |field| self.units.read(field, code))?;
        Ok(amount.map(|(amount, minor)| (Money { amount, currency: code.clone() }, minor)))
    }

    fn optional(&self, field: Field) -> Option<Money> {
        self.read(field, Need::Optional).unwrap_or_default().map(|(money, _)| money)
    }
}

/// `status` is `None` for an event about a refund.
pub(super) fn read(
    fields: Fields,
    units: &Units,
    kind: &str,
    status: Option<OrderStatus>,
) -> Result<OrderEvent, Unreadable> {
    let (is_completed, is_refund) = (kind == EventType::ORDER_COMPLETED, kind == EventType::ORDER_REFUNDED);
    let needs_total = is_completed && fields.is_mapped(Slot::Total);
    let essential = Need::Essential.when(is_completed || is_refund);
    let currency = fields.get(Slot::Currency);
    let code = currency.read(Need::Required.when(needs_total || is_refund), read::currency)?;
    let prices = Prices { units, currency, code };

    let (total, total_minor) =
        prices.read(fields.get(Slot::Total), Need::Required.when(needs_total))?.unzip();
    let refunded = prices.read(fields.get(Slot::RefundAmount), Need::Required.when(is_refund))?;
    let refund = status.is_none().then(|| Refund {
        reference: fields.get(Slot::RefundReference).optional(read::id),
        amount: refunded.map(|(money, _)| money),
    });
    Ok(OrderEvent {
        status,
        refund,
        provider_status: fields.get(Slot::ProviderStatus).optional(read::word),
        merchant_ref: fields.text(Slot::MerchantRef),
        customer_id: fields.get(Slot::CustomerId).read(essential, read::text)?,
        total,
        total_minor: total_minor.flatten(),
        subtotal: prices.optional(fields.get(Slot::Subtotal)),
        discount: prices.optional(fields.get(Slot::Discount)),
        failure: read_failure(fields.get(Slot::FailureCode), fields.get(Slot::FailureMessage)),
        items: read_items(fields, &prices, essential)?,
        crypto: unless_empty(Crypto {
            amount: fields.get(Slot::CryptoAmount).read(essential, numbers::amount)?,
            asset: fields.get(Slot::CryptoAsset).read(essential, read::code)?,
            to_address: fields.get(Slot::CryptoToAddress).read(essential, read::text)?,
            transaction_hash: fields.text(Slot::CryptoTransactionHash),
        }),
        payment_method: fields.text(Slot::PaymentMethod),
        payment_status: fields.get(Slot::PaymentStatus).optional(read::word),
        server_id: fields.get(Slot::ServerId).read(essential, read::text)?,
        character_id: fields.get(Slot::CharacterId).read(essential, read::text)?,
        bundle_id: fields.get(Slot::BundleId).read(essential, read::numbered)?,
        bundle_external_id: fields.get(Slot::BundleExternalId).read(essential, read::text)?,
        tokens: fields.get(Slot::Tokens).read(essential, numbers::amount)?,
        digital_currency: unless_empty(DigitalCurrency {
            name: fields.text(Slot::DigitalCurrencyName),
            code: fields.get(Slot::DigitalCurrencyCode).optional(read::code),
        }),
        source_type: fields.text(Slot::SourceType),
        created_by: unless_empty(Creator {
            id: fields.get(Slot::CreatedById).optional(read::numbered),
            name: fields.text(Slot::CreatedByName),
        }),
        created_at: fields.get(Slot::CreatedAt).optional(dates::time),
        updated_at: fields.get(Slot::UpdatedAt).optional(dates::time),
        completed_at: fields.get(Slot::CompletedAt).optional(dates::time),
    })
}

fn read_items(fields: Fields, prices: &Prices, essential: Need) -> Result<Vec<Item>, Unreadable> {
    let (array, mut items) = (fields.get(Slot::Items), Vec::new());
    for field in array.elements(essential)?.filter(Field::is_present) {
        let element = Element::new(field);
        let get = |slot| fields.within(slot, Some(&element));
        // A line that is no object has none of its fields, and must not pass for an empty one.
        if !field.json().starts_with(['{', '[']) && get(Slot::LineSku).value().is_none() {
            field.read_object(essential)?;
            continue;
        }
        let price = |slot| prices.optional(get(slot)).map(|money| money.amount);
        items.extend(unless_empty(Item {
            sku: get(Slot::LineSku).read(essential, read::text)?,
            quantity: get(Slot::LineQuantity).read(essential, numbers::count)?,
            completed_quantity: get(Slot::LineCompletedQuantity).optional(numbers::count),
            failed_quantity: get(Slot::LineFailedQuantity).optional(numbers::count),
            subtotal: price(Slot::LineSubtotal),
            discount: price(Slot::LineDiscount),
            total: price(Slot::LineTotal),
            status: get(Slot::LineStatus).optional(read::word),
            failure: read_failure(get(Slot::LineFailureCode), get(Slot::LineFailureMessage)),
        }));
    }
    Ok(items)
}

fn read_failure(code: Field, message: Field) -> Option<Failure> {
    unless_empty(Failure { code: code.optional_text(), message: message.optional_text() })
}
