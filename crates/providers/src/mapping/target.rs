//! The fields of an event that a definition can fill.

/// Which events have a field.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Group {
    Any,
    Order,
    /// Of each of an order's lines.
    Line,
    Refund,
    User,
}

macro_rules! slots {
    ($($target:ident: $group:ident, $name:literal, $about:literal;)*) => {
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Target {
            $($target,)*
        }

        impl Target {
            pub(crate) const ALL: &[Self] = &[$(Self::$target,)*];

            /// As a definition writes it.
            pub(crate) fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }

            pub(crate) fn about(self) -> &'static str {
                [$($about,)*][self as usize]
            }

            pub(crate) fn group(self) -> Group {
                [$(Group::$group,)*][self as usize]
            }
        }
    };
}

slots! {
    OccurredAt: Any, "occurred_at", "When it happened. It orders a user's fields";
    ProviderEventId: Any, "provider_event_id", "The provider's own id of the event";
    ProviderVersion: Any, "provider_version", "The version of the provider's format";
    Description: Any, "description", "The provider's words for the event";
    Currency: Order, "currency", "The currency of every amount";
    Total: Order, "total", "What is paid";
    Subtotal: Order, "subtotal", "The price before discounts";
    Discount: Order, "discount", "What was taken off";
    ProviderStatus: Order, "provider_status", "The provider's word for the order's status";
    PaymentStatus: Order, "payment_status", "The provider's word for the payment's status";
    PaymentMethod: Order, "payment_method", "How it is paid";
    MerchantRef: Order, "merchant_ref", "The merchant's own reference";
    CustomerId: Order, "customer_id", "Who receives it";
    ServerId: Order, "server_id", "The game server that receives it";
    CharacterId: Order, "character_id", "The character that receives it";
    BundleId: Order, "bundle_id", "The bundle to deliver";
    BundleExternalId: Order, "bundle_external_id", "The merchant's id of that bundle";
    Tokens: Order, "tokens", "How many tokens to deliver";
    SourceType: Order, "source_type", "Where the order was placed";
    CreatedAt: Order, "created_at", "When the order was made";
    UpdatedAt: Order, "updated_at", "When the order last changed. It orders events of one status";
    CompletedAt: Order, "completed_at", "When the order completed";
    FailureCode: Order, "failure.code", "Why it failed, as a code";
    FailureMessage: Order, "failure.message", "Why it failed, in words";
    CryptoAmount: Order, "crypto.amount", "How much of the asset to deliver";
    CryptoAsset: Order, "crypto.asset", "The asset to deliver";
    CryptoToAddress: Order, "crypto.to_address", "The address that receives it";
    CryptoTransactionHash: Order, "crypto.transaction_hash", "The transaction that delivered it";
    DigitalCurrencyName: Order, "digital_currency.name", "The name of the tokens' currency";
    DigitalCurrencyCode: Order, "digital_currency.code", "The code of the tokens' currency";
    CreatedById: Order, "created_by.id", "The id of whoever placed the order";
    CreatedByName: Order, "created_by.name", "The name of whoever placed the order";
    Items: Order, "items.each", "The array of the order's lines";
    LineSku: Line, "items.sku", "What to deliver";
    LineQuantity: Line, "items.quantity", "How many to deliver";
    LineCompletedQuantity: Line, "items.completed_quantity", "How many were delivered";
    LineFailedQuantity: Line, "items.failed_quantity", "How many failed";
    LineSubtotal: Line, "items.subtotal", "The line's price before discounts";
    LineDiscount: Line, "items.discount", "What was taken off the line";
    LineTotal: Line, "items.total", "The line's price";
    LineStatus: Line, "items.status", "The provider's word for the line's status";
    LineFailureCode: Line, "items.failure.code", "Why the line failed, as a code";
    LineFailureMessage: Line, "items.failure.message", "Why the line failed, in words";
    RefundReference: Refund, "refund.reference", "The refund's own id";
    RefundAmount: Refund, "refund.amount", "This refund's amount, never a running total";
    MemberId: User, "member_id", "The user's number as a member";
    Comment: User, "comment", "A remark on this event";
    FirstName: User, "profile.first_name", "The first name";
    LastName: User, "profile.last_name", "The last name";
    Email: User, "profile.email", "The e-mail address";
    PhoneNumber: User, "profile.phone_number", "The telephone number";
    Username: User, "profile.username", "The name to log in with";
    CountryCode: User, "profile.country_code", "The country";
    DateOfBirth: User, "profile.date_of_birth", "The date of birth";
    DateOfBirthFormat: User, "profile.date_of_birth_format", "The order of that date, such as DD-MM-YYYY";
    CustomData: User, "profile.custom_data", "Any JSON, which is kept as text";
    Partner: User, "profile.partner", "The partner that brought the user";
    SponsorId: User, "profile.sponsor_id", "The id of the user's sponsor";
    PartnerInformation: User, "profile.partner_information", "Any JSON, which is kept as text";
    BalancePoints: User, "balance.points", "The balance";
    BalanceUpdatedAt: User, "balance.updated_at", "When the balance last changed";
    TierCode: User, "tier.code", "The tier's code";
    TierName: User, "tier.name", "The tier's name";
    TierEndsAt: User, "tier.ends_at", "When the tier ends";
    EkycStatus: User, "ekyc.status", "The status of the identity check";
    EkycProvider: User, "ekyc.provider", "Who checked the identity";
    EkycUserId: User, "ekyc.user_id", "The user's id there";
}

impl Target {
    /// Whether it is an amount in the order's currency.
    pub(crate) fn is_money(self) -> bool {
        let of_line = matches!(self, Self::LineSubtotal | Self::LineDiscount | Self::LineTotal);
        of_line || matches!(self, Self::Total | Self::Subtotal | Self::Discount | Self::RefundAmount)
    }
}
