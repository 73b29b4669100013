//! GalaxyJoy: a loyalty programme's users.

use std::borrow::Cow;

use hookfold_schemas::{
    Balance, Delivery, Ekyc, Event, EventType, IdentityDocument, Profile, Tier, Timestamp, UserEvent,
};

use crate::json::read::{self, Problem};
use crate::json::{Field, Object, dates};
use crate::normalise::{Reading, meaning};
use crate::signature::{Clock, Scheme};
use crate::{Provider, Rejection, Unreadable};

pub(crate) const PROVIDER: Provider = Provider {
    name: "galaxyjoy",
    sample: include_str!("../fixtures/galaxyjoy/created.json"),
    dev_secret: "dev-secret",
    default_currency: None,
    scheme: Scheme {
        label: Some("v1"),
        clock: Some(Clock { millis_per_tick: 1, separator: ".v1." }),
        ..Scheme::hex("gj-signature")
    },
    other_headers: &[],
    entity_id: |root| user_id(&payload(root)?),
    read,
    acknowledge,
    refuse: Rejection::plain_reply,
};

const TYPES: [&str; 7] = [
    EventType::USER_CREATED,
    EventType::USER_UPDATED_PROFILE,
    EventType::USER_UPDATED_EKYC,
    EventType::USER_UPDATED_BALANCE,
    EventType::USER_UPDATED_TIER,
    EventType::USER_ACTIVATED,
    EventType::USER_DELETED,
];

fn acknowledge(body: Option<(&str, &Object)>) -> Cow<'static, str> {
    let kind = body.and_then(|(_, root)| root.get("event_type").optional_text());
    format!(r#"{{"receivedEvent":{}}}"#, serde_json::Value::from(kind)).into()
}

fn payload<'a>(root: &'a Object) -> Result<Object<'a>, Unreadable> {
    root.any(&["data", "body"]).object()
}

fn user_id(data: &Object) -> Result<String, Unreadable> {
    data.get("id").required(read::id)
}

fn read(root: &Object, delivery: &Delivery) -> Result<Option<Reading>, Unreadable> {
    let kind = root.get("event_type").required(read::word)?;
    if !TYPES.contains(&kind.as_str()) {
        return Err(root.get("event_type").unsupported(&kind));
    }
    let data = payload(root)?;
    let entity_id = user_id(&data)?;
    let timestamp = root.get("timestamp").optional(dates::time);
    let occurred_at = timestamp.or(delivery.signed_at).unwrap_or(delivery.received_at);
    let balance_time = data.get("balance_updated_at").optional(dates::time);

    let mut user = read_user(&data, balance_time)?;
    let meaning = meaning(&user);
    // Only now, since a retry's own time must not change the meaning.
    if let (Some(balance), None) = (&mut user.balance, balance_time) {
        balance.updated_at = occurred_at;
    }

    let provider_event_id = root.get("event_id").optional(read::id);
    let identity = match &provider_event_id {
        Some(id) => vec![kind.clone(), id.clone()],
        None => vec![kind.clone(), timestamp.unwrap_or_default().0.to_string(), hex::encode(meaning)],
    };
    let event = Event {
        r#type: kind,
        entity_id,
        occurred_at,
        provider_event_id,
        provider_timestamp: timestamp,
        provider_version: root.get("version").optional_text(),
        user: Some(user.into()),
        ..Event::default()
    };
    Ok(Some(Reading { identity, meaning, event }))
}

/// Reads fields in which null means "clear this", and notes those that are null.
#[derive(Default)]
struct Patch {
    cleared: Vec<String>,
}

impl Patch {
    fn note<'a>(&mut self, path: &str, field: Field<'a>) -> Field<'a> {
        if field.is_null() {
            self.cleared.push(path.to_owned());
        }
        field
    }

    fn read<'a, T>(
        &mut self,
        path: &str,
        field: Field<'a>,
        read: impl FnOnce(&'a str) -> Result<T, Problem>,
    ) -> Option<T> {
        self.note(path, field).optional(read)
    }

    fn text(&mut self, path: &str, field: Field) -> Option<String> {
        self.read(path, field, read::text)
    }
}

fn read_user(data: &Object, balance_time: Option<Timestamp>) -> Result<UserEvent, Unreadable> {
    let mut patch = Patch::default();
    let points = patch.note("balance", data.get("balance")).exact(read::decimal)?;
    Ok(UserEvent {
        member_id: patch.text("member_id", data.get("member_id")),
        profile: unless_empty(read_profile(data, &mut patch)),
        balance: points.map(|points| Balance { points, updated_at: balance_time.unwrap_or_default() }),
        tier: unless_empty(Tier {
            code: patch.text("tier.code", data.get("tier_code")),
            name: patch.text("tier.name", data.get("tier_name")),
            ends_at: patch.read("tier.ends_at", data.get("tier_end_date"), dates::time),
        }),
        ekyc: read_ekyc(data.get("user_identity_details"), &mut patch).and_then(unless_empty),
        comment: data.get("comment").optional_text(),
        cleared: patch.cleared,
    })
}

fn read_profile(data: &Object, patch: &mut Patch) -> Profile {
    let pattern = patch.text("profile.date_of_birth_format", data.get("date_of_birth_format"));
    let date = |raw| dates::date(raw, pattern.as_deref());
    Profile {
        first_name: patch.text("profile.first_name", data.get("first_name")),
        last_name: patch.text("profile.last_name", data.get("last_name")),
        email: patch.text("profile.email", data.get("email")),
        phone_number: patch.text("profile.phone_number", data.get("phone_number")),
        date_of_birth: patch.read("profile.date_of_birth", data.get("date_of_birth"), date),
        custom_data: patch.read("profile.custom_data", data.get("custom_data"), read::canonical_json),
        username: patch.text("profile.username", data.get("username")),
        country_code: patch.text("profile.country_code", data.get("country_code")),
        partner: patch.text("profile.partner", data.get("partner")),
        sponsor_id: patch.text("profile.sponsor_id", data.get("sponsor_id")),
        partner_information: patch.read(
            "profile.partner_information",
            data.get("partner_information"),
            read::canonical_json,
        ),
        date_of_birth_format: pattern,
    }
}

fn read_ekyc(field: Field, patch: &mut Patch) -> Option<Ekyc> {
    let json = patch.read("ekyc", field, read::embedded)?;
    let details = patch.note("ekyc", field.holding(&json)).optional_object()?;
    Some(Ekyc {
        status: patch.read("ekyc.status", details.get("status"), read::code),
        provider: patch.text("ekyc.provider", details.get("ekyc_provider")),
        user_id: patch.text("ekyc.user_id", details.get("user_id")),
        national_id: read_document(patch.note("ekyc.national_id", details.get("nation_id_card"))),
        passport: read_document(patch.note("ekyc.passport", details.get("passport"))),
    })
}

/// The number, the addresses (`home_town`, `permanent_address`, `pod`) and the images stay in the raw topic.
fn read_document(field: Field) -> Option<IdentityDocument> {
    let document = field.optional_object()?;
    Some(IdentityDocument {
        name: document.get("name").optional_text(),
        date_of_birth: document.get("dob").optional(dates::iso_date),
        gender: document.get("gender").optional_text(),
        nationality: document.get("nationality").optional_text(),
        country: document.get("country").optional_text(),
        province: document.get("province").optional_text(),
        place_of_issue: document.get("place_of_issue").optional_text(),
        issued_on: document.get("doi").optional(dates::iso_date),
        expires_on: document.get("doe").optional(dates::iso_date),
    })
}

fn unless_empty<T: Default + PartialEq>(record: T) -> Option<T> {
    (record != T::default()).then_some(record)
}
