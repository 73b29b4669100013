//! Reads a user's fields, in which null means "clear this".

use hookfold_schemas::{Balance, Delivery, Ekyc, Profile, Tier, Timestamp, UserEvent};

use super::fields::Fields;
use super::target::Slot;
use crate::json::split::Problem;
use crate::json::{Field, dates, embedded, numbers, read};
use crate::parsed::{Patch, unless_empty};

struct Reader<'a, 'body> {
    fields: Fields<'a, 'body>,
    patch: Patch,
}

impl Reader<'_, '_> {
    fn read<T>(&mut self, slot: Slot, read: impl FnOnce(&Field) -> Result<T, Problem>) -> Option<T> {
        self.patch.read(slot.name(), self.fields.get(slot), |field| read(field))
    }

    fn text(&mut self, slot: Slot) -> Option<String> {
        self.read(slot, read::text)
    }

    fn profile(&mut self, delivery: &Delivery) -> Profile {
        let pattern = self.text(Slot::DateOfBirthFormat);
        let order = pattern.as_deref().or(Some("ymd"));
        let json = |field: &Field| embedded::canonical(field.json());
        Profile {
            first_name: self.text(Slot::FirstName),
            last_name: self.text(Slot::LastName),
            email: self.text(Slot::Email),
            phone_number: self.text(Slot::PhoneNumber),
            date_of_birth: self.read(Slot::DateOfBirth, |it| dates::born(dates::date(it, order)?, delivery)),
            custom_data: self.read(Slot::CustomData, json),
            username: self.text(Slot::Username),
            country_code: self.text(Slot::CountryCode),
            partner: self.text(Slot::Partner),
            sponsor_id: self.read(Slot::SponsorId, read::numbered),
            partner_information: self.read(Slot::PartnerInformation, json),
            date_of_birth_format: pattern,
        }
    }
}

/// With the time that the body gives the balance.
pub(super) fn read(
    fields: Fields,
    occurred_at: Timestamp,
    delivery: &Delivery,
) -> (UserEvent, Option<Timestamp>) {
    let mut reader = Reader { fields, patch: Patch::default() };
    let time = fields.get(Slot::BalanceUpdatedAt);
    let stated = time.optional(dates::time);
    let updated_at = stated.map_or(occurred_at, |stated| dates::believed(time, stated, delivery));
    let points = reader.patch.read("balance", fields.get(Slot::BalancePoints), numbers::decimal);
    let user = UserEvent {
        member_id: reader.text(Slot::MemberId),
        profile: unless_empty(reader.profile(delivery)),
        balance: points.map(|points| Balance { points, updated_at }),
        tier: unless_empty(Tier {
            code: reader.text(Slot::TierCode),
            name: reader.text(Slot::TierName),
            ends_at: reader.read(Slot::TierEndsAt, dates::time),
        }),
        ekyc: unless_empty(Ekyc {
            status: reader.read(Slot::EkycStatus, read::code),
            provider: reader.text(Slot::EkycProvider),
            user_id: reader.text(Slot::EkycUserId),
            ..Ekyc::default()
        }),
        comment: fields.text(Slot::Comment),
        cleared: reader.patch.cleared,
    };
    (user, stated)
}
