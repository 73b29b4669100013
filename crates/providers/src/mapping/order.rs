//! Reads an order's fields. Each has the reader and the need that the built-in providers give it.

use hookfold_schemas::{
    Creator, Crypto, DigitalCurrency, EventType, Failure, Item, Money, OrderEvent, OrderStatus, Refund,
};

use super::fields::MappedFields;
use super::money::Units;
use super::target::Target;
use super::value::Element;
use crate::Unreadable;
use crate::json::{Field, Strictness, dates, numbers, read};
use crate::parsed::unless_empty;

/// Reads amounts in the order's currency.
struct Prices<'a> {
    units: &'a Units,
    currency: Field<'a>,
    code: Option<String>,
}

impl Prices<'_> {
    /// With the minor units as sent.
    fn read(&self, field: Field, strictness: Strictness) -> Result<Option<(Money, Option<i64>)>, Unreadable> {
        let Some(code) = &self.code else {
            if !field.is_blank() && self.currency.is_blank() {
                self.currency.warn("is missing, so its amount is left out");
            }
            return Ok(None);
        };
        let amount = field.read(strictness, |field| self.units.read(field, code))?;
        Ok(amount.map(|(amount, minor)| (Money { amount, currency: code.clone() }, minor)))
    }

    fn optional(&self, field: Field) -> Option<Money> {
        self.read(field, Strictness::Optional).unwrap_or_default().map(|(money, _)| money)
    }
}

/// `status` is `None` for an event about a refund.
pub(super) fn read(
    fields: MappedFields,
    units: &Units,
    event_type: &str,
    status: Option<OrderStatus>,
) -> Result<OrderEvent, Unreadable> {
    let (is_completed, is_refund) =
        (event_type == EventType::ORDER_COMPLETED, event_type == EventType::ORDER_REFUNDED);
    let needs_total = is_completed && fields.is_mapped(Target::Total);
    let valid_if_present = Strictness::ValidIfPresent.when(is_completed || is_refund);
    let currency = fields.get(Target::Currency);
    let code = currency.read(Strictness::Required.when(needs_total || is_refund), read::currency)?;
    let prices = Prices { units, currency, code };

    let (total, total_minor) =
        prices.read(fields.get(Target::Total), Strictness::Required.when(needs_total))?.unzip();
    let refunded = prices.read(fields.get(Target::RefundAmount), Strictness::Required.when(is_refund))?;
    let refund = status.is_none().then(|| Refund {
        reference: fields.get(Target::RefundReference).optional(read::id),
        amount: refunded.map(|(money, _)| money),
    });
    Ok(OrderEvent {
        status,
        refund,
        provider_status: fields.get(Target::ProviderStatus).optional(read::word),
        merchant_ref: fields.text(Target::MerchantRef),
        customer_id: fields.get(Target::CustomerId).read(valid_if_present, read::text)?,
        total,
        total_minor: total_minor.flatten(),
        subtotal: prices.optional(fields.get(Target::Subtotal)),
        discount: prices.optional(fields.get(Target::Discount)),
        failure: read_failure(fields.get(Target::FailureCode), fields.get(Target::FailureMessage)),
        items: read_items(fields, &prices, valid_if_present)?,
        crypto: unless_empty(Crypto {
            amount: fields.get(Target::CryptoAmount).read(valid_if_present, numbers::amount)?,
            asset: fields.get(Target::CryptoAsset).read(valid_if_present, read::code)?,
            to_address: fields.get(Target::CryptoToAddress).read(valid_if_present, read::text)?,
            transaction_hash: fields.text(Target::CryptoTransactionHash),
        }),
        payment_method: fields.text(Target::PaymentMethod),
        payment_status: fields.get(Target::PaymentStatus).optional(read::word),
        server_id: fields.get(Target::ServerId).read(valid_if_present, read::text)?,
        character_id: fields.get(Target::CharacterId).read(valid_if_present, read::text)?,
        bundle_id: fields.get(Target::BundleId).read(valid_if_present, read::numbered)?,
        bundle_external_id: fields.get(Target::BundleExternalId).read(valid_if_present, read::text)?,
        tokens: fields.get(Target::Tokens).read(valid_if_present, numbers::amount)?,
        digital_currency: unless_empty(DigitalCurrency {
            name: fields.text(Target::DigitalCurrencyName),
            code: fields.get(Target::DigitalCurrencyCode).optional(read::code),
        }),
        source_type: fields.text(Target::SourceType),
        created_by: unless_empty(Creator {
            id: fields.get(Target::CreatedById).optional(read::numbered),
            name: fields.text(Target::CreatedByName),
        }),
        created_at: fields.get(Target::CreatedAt).optional(dates::time),
        updated_at: fields.get(Target::UpdatedAt).optional(dates::time),
        completed_at: fields.get(Target::CompletedAt).optional(dates::time),
    })
}

fn read_items(
    fields: MappedFields,
    prices: &Prices,
    valid_if_present: Strictness,
) -> Result<Vec<Item>, Unreadable> {
    let (array, mut items) = (fields.get(Target::Items), Vec::new());
    for field in array.elements(valid_if_present)?.filter(Field::is_present) {
        let element = Element::new(field);
        let get = |target| fields.within(target, Some(&element));
        // A line that is no object has none of its fields, and must not pass for an empty one.
        if !field.json().starts_with(['{', '[']) && get(Target::LineSku).value().is_none() {
            field.read_object(valid_if_present)?;
            continue;
        }
        let price = |target| prices.optional(get(target)).map(|money| money.amount);
        items.extend(unless_empty(Item {
            sku: get(Target::LineSku).read(valid_if_present, read::text)?,
            quantity: get(Target::LineQuantity).read(valid_if_present, numbers::count)?,
            completed_quantity: get(Target::LineCompletedQuantity).optional(numbers::count),
            failed_quantity: get(Target::LineFailedQuantity).optional(numbers::count),
            subtotal: price(Target::LineSubtotal),
            discount: price(Target::LineDiscount),
            total: price(Target::LineTotal),
            status: get(Target::LineStatus).optional(read::word),
            failure: read_failure(get(Target::LineFailureCode), get(Target::LineFailureMessage)),
        }));
    }
    Ok(items)
}

fn read_failure(code: Field, message: Field) -> Option<Failure> {
    unless_empty(Failure { code: code.optional_text(), message: message.optional_text() })
}
