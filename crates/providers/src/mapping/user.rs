//! Reads a user's fields, in which null means "clear this".

use hookfold_schemas::{Balance, Delivery, Ekyc, Profile, Tier, Timestamp, UserEvent};

use super::fields::MappedFields;
use super::target::Target;
use crate::json::split::Problem;
use crate::json::{Field, dates, embedded, numbers, read};
use crate::parsed::{Patch, unless_empty};

struct UserReader<'a, 'body> {
    fields: MappedFields<'a, 'body>,
    patch: Patch,
}

impl UserReader<'_, '_> {
    fn read<T>(&mut self, target: Target, read: impl FnOnce(&Field) -> Result<T, Problem>) -> Option<T> {
        self.patch.read(target.name(), self.fields.get(target), |field| read(field))
    }

    fn text(&mut self, target: Target) -> Option<String> {
        self.read(target, read::text)
    }

    fn profile(&mut self, delivery: &Delivery) -> Profile {
        let pattern = self.text(Target::DateOfBirthFormat);
        let order = pattern.as_deref().or(Some("ymd"));
        let json = |field: &Field| embedded::canonical(field.json());
        Profile {
            first_name: self.text(Target::FirstName),
            last_name: self.text(Target::LastName),
            email: self.text(Target::Email),
            phone_number: self.text(Target::PhoneNumber),
            date_of_birth: self
                .read(Target::DateOfBirth, |it| dates::check_birth_date(dates::date(it, order)?, delivery)),
            custom_data: self.read(Target::CustomData, json),
            username: self.text(Target::Username),
            country_code: self.text(Target::CountryCode),
            partner: self.text(Target::Partner),
            sponsor_id: self.read(Target::SponsorId, read::numbered),
            partner_information: self.read(Target::PartnerInformation, json),
            date_of_birth_format: pattern,
        }
    }
}

/// With the time that the body gives the balance.
pub(super) fn read(
    fields: MappedFields,
    occurred_at: Timestamp,
    delivery: &Delivery,
) -> (UserEvent, Option<Timestamp>) {
    let mut reader = UserReader { fields, patch: Patch::default() };
    let time = fields.get(Target::BalanceUpdatedAt);
    let stated = time.optional(dates::time);
    let updated_at = stated.map_or(occurred_at, |stated| dates::clamp_to_delivery(time, stated, delivery));
    let points = reader.patch.read("balance", fields.get(Target::BalancePoints), numbers::decimal);
    let user = UserEvent {
        member_id: reader.text(Target::MemberId),
        profile: unless_empty(reader.profile(delivery)),
        balance: points.map(|points| Balance { points, updated_at }),
        tier: unless_empty(Tier {
            code: reader.text(Target::TierCode),
            name: reader.text(Target::TierName),
            ends_at: reader.read(Target::TierEndsAt, dates::time),
        }),
        ekyc: unless_empty(Ekyc {
            status: reader.read(Target::EkycStatus, read::code),
            provider: reader.text(Target::EkycProvider),
            user_id: reader.text(Target::EkycUserId),
            ..Ekyc::default()
        }),
        comment: fields.text(Target::Comment),
        cleared: reader.patch.cleared,
    };
    (user, stated)
}
