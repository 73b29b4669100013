//! A user's targets, and how each is read. In a user's event, null means "clear this field".

use hookfold_entities::EntityKind;
use hookfold_schemas::{Balance, Delivery, Ekyc, Profile, Tier, UserEvent};

use super::fields::MappedFields;
use super::order;
use super::target::{self, AppliesTo, Role, Target, targets};
use crate::json::split::Problem;
use crate::json::{Field, dates, embedded, numbers, read};
use crate::parsed::{ParsedEvent, Patch, unless_empty};

const USER: AppliesTo = AppliesTo::Kind(EntityKind::User);

targets! {
    first_index: order::NEXT_INDEX;
    MEMBER_ID: USER, Reference, "member_id", "The user's number as a member";
    COMMENT: USER, Plain, "comment", "A remark on this event";
    FIRST_NAME: USER, Plain, "profile.first_name", "The first name";
    LAST_NAME: USER, Plain, "profile.last_name", "The last name";
    EMAIL: USER, Plain, "profile.email", "The e-mail address";
    PHONE_NUMBER: USER, Plain, "profile.phone_number", "The telephone number";
    USERNAME: USER, Plain, "profile.username", "The name to log in with";
    COUNTRY_CODE: USER, Plain, "profile.country_code", "The country";
    DATE_OF_BIRTH: USER, Plain, "profile.date_of_birth", "The date of birth";
    DATE_OF_BIRTH_FORMAT: USER, Plain, "profile.date_of_birth_format", "The order of that date, such as DD-MM-YYYY";
    CUSTOM_DATA: USER, Plain, "profile.custom_data", "Any JSON, which is kept as text";
    PARTNER: USER, Plain, "profile.partner", "The partner that brought the user";
    SPONSOR_ID: USER, Plain, "profile.sponsor_id", "The id of the user's sponsor";
    PARTNER_INFORMATION: USER, Plain, "profile.partner_information", "Any JSON, which is kept as text";
    BALANCE_POINTS: USER, Plain, "balance.points", "The balance";
    BALANCE_UPDATED_AT: USER, Plain, "balance.updated_at", "When the balance last changed";
    TIER_CODE: USER, Plain, "tier.code", "The tier's code";
    TIER_NAME: USER, Plain, "tier.name", "The tier's name";
    TIER_ENDS_AT: USER, Plain, "tier.ends_at", "When the tier ends";
    EKYC_STATUS: USER, Plain, "ekyc.status", "The status of the identity check";
    EKYC_PROVIDER: USER, Plain, "ekyc.provider", "Who checked the identity";
    EKYC_USER_ID: USER, Plain, "ekyc.user_id", "The user's id there";
}

struct UserReader<'a, 'body> {
    fields: MappedFields<'a, 'body>,
    patch: Patch,
}

impl UserReader<'_, '_> {
    fn read<T>(&mut self, target: Target, read: impl FnOnce(&Field) -> Result<T, Problem>) -> Option<T> {
        self.patch.read(target.name, self.fields.get(target), |field| read(field))
    }

    fn text(&mut self, target: Target) -> Option<String> {
        self.read(target, read::text)
    }

    fn profile(&mut self, delivery: &Delivery) -> Profile {
        let pattern = self.text(DATE_OF_BIRTH_FORMAT);
        let date_order = pattern.as_deref().or(Some("ymd"));
        let json = |field: &Field| embedded::canonical(field.json());
        Profile {
            first_name: self.text(FIRST_NAME),
            last_name: self.text(LAST_NAME),
            email: self.text(EMAIL),
            phone_number: self.text(PHONE_NUMBER),
            date_of_birth: self
                .read(DATE_OF_BIRTH, |it| dates::check_birth_date(dates::date(it, date_order)?, delivery)),
            custom_data: self.read(CUSTOM_DATA, json),
            username: self.text(USERNAME),
            country_code: self.text(COUNTRY_CODE),
            partner: self.text(PARTNER),
            sponsor_id: self.read(SPONSOR_ID, read::numbered),
            partner_information: self.read(PARTNER_INFORMATION, json),
            date_of_birth_format: pattern,
        }
    }
}

pub(super) fn read_into(parsed: &mut ParsedEvent, fields: MappedFields, delivery: &Delivery) {
    let occurred_at =
        dates::clamp_to_delivery(fields.get(target::OCCURRED_AT), parsed.event.occurred_at, delivery);
    let mut reader = UserReader { fields, patch: Patch::default() };
    let time = fields.get(BALANCE_UPDATED_AT);
    let stated = time.optional(dates::time);
    let updated_at = stated.map_or(occurred_at, |stated| dates::clamp_to_delivery(time, stated, delivery));
    let points = reader.patch.read("balance", fields.get(BALANCE_POINTS), numbers::decimal);
    let user = UserEvent {
        member_id: reader.text(MEMBER_ID),
        profile: unless_empty(reader.profile(delivery)),
        balance: points.map(|points| Balance { points, updated_at }),
        tier: unless_empty(Tier {
            code: reader.text(TIER_CODE),
            name: reader.text(TIER_NAME),
            ends_at: reader.read(TIER_ENDS_AT, dates::time),
        }),
        ekyc: unless_empty(Ekyc {
            status: reader.read(EKYC_STATUS, read::code),
            provider: reader.text(EKYC_PROVIDER),
            user_id: reader.text(EKYC_USER_ID),
            ..Ekyc::default()
        }),
        comment: fields.text(COMMENT),
        cleared: reader.patch.cleared,
    };
    parsed.event.occurred_at = occurred_at;
    parsed.event.user = Some(user.into());
    parsed.stated_balance_time = stated;
}
