//! Release 0.1.0's reading of GalaxyJoy.

use hookfold_schemas::{Balance, Ekyc, IdentityDocument, Profile, Tier, UserEvent};

use super::layout::payload_digest;
use super::values::{Object, code, date, decimal, id, iso_date, text, time, word};
use crate::json::embedded;

const TYPES: [&str; 7] =
    ["created", "updated-profile", "updated-ekyc", "updated-balance", "updated-tier", "activated", "deleted"];

/// The user's id, the event's identity and its fields.
pub(super) fn galaxyjoy(root: &Object) -> Option<(String, Vec<String>, UserEvent)> {
    let kind = root.get("event_type", word)?;
    TYPES.contains(&kind.strip_prefix("user.")?).then_some(())?;
    let data = Object::of(root.any(&["data", "body"])?)?;
    data.exact("balance", decimal)?;
    let mut identity = vec![kind];
    match root.get("event_id", id) {
        Some(id) => identity.push(id),
        None => identity.extend(content_identity(root.value("timestamp"), root.any(&["data", "body"]))),
    }
    Some((data.get("id", id)?, identity, user(&data)))
}

/// The identity of an event whose `event_id` is blank. It is made from the JSON text of the timestamp and the payload.
pub(crate) fn content_identity(timestamp: Option<&str>, payload: Option<&str>) -> Vec<String> {
    let Some(data) = payload.and_then(Object::of) else { return Vec::new() };
    let timestamp = timestamp.and_then(time).unwrap_or_default();
    let mut identity = vec![timestamp.0.to_string(), hex::encode(payload_digest(&user(&data)))];
    // Release 0.1.0 refused a body with an unreadable balance, so adding that balance changes none of its ids.
    identity.extend(
        data.get("balance", text)
            .filter(|balance| !balance.trim().is_empty() && data.get("balance", decimal).is_none()),
    );
    identity
}

/// The paths of the fields that were null, in the order of reading.
#[derive(Default)]
struct Cleared(Vec<String>);

impl Cleared {
    fn value<'a>(&mut self, path: &str, owner: &Object<'a>, name: &str) -> Option<&'a str> {
        if owner.is_null(name) {
            self.0.push(path.to_owned());
        }
        owner.value(name)
    }
}

fn user(data: &Object) -> UserEvent {
    let mut cleared = Cleared::default();
    let points = cleared.value("balance", data, "balance").and_then(decimal);
    let updated_at = data.get("balance_updated_at", time).unwrap_or_default();
    let member_id = cleared.value("member_id", data, "member_id").and_then(text);
    let profile = profile(data, &mut cleared);
    let tier = Tier {
        code: cleared.value("tier.code", data, "tier_code").and_then(text),
        name: cleared.value("tier.name", data, "tier_name").and_then(text),
        ends_at: cleared.value("tier.ends_at", data, "tier_end_date").and_then(time),
        ..Tier::default()
    };
    UserEvent {
        member_id,
        profile: (profile != Profile::default()).then_some(profile),
        balance: points.map(|points| Balance { points, updated_at, ..Balance::default() }),
        tier: (tier != Tier::default()).then_some(tier),
        ekyc: ekyc(data, &mut cleared).filter(|ekyc| *ekyc != Ekyc::default()),
        comment: data.get("comment", text),
        cleared: cleared.0,
        ..UserEvent::default()
    }
}

fn profile(data: &Object, cleared: &mut Cleared) -> Profile {
    let mut value = |name| cleared.value(&format!("profile.{name}"), data, name);
    let canonical = |json| embedded::canonical(json).ok();
    let pattern = value("date_of_birth_format").and_then(text);
    Profile {
        first_name: value("first_name").and_then(text),
        last_name: value("last_name").and_then(text),
        email: value("email").and_then(text),
        phone_number: value("phone_number").and_then(text),
        date_of_birth: value("date_of_birth").and_then(|json| date(json, pattern.as_deref())),
        custom_data: value("custom_data").and_then(canonical),
        username: value("username").and_then(text),
        country_code: value("country_code").and_then(text),
        partner: value("partner").and_then(text),
        sponsor_id: value("sponsor_id").and_then(text),
        partner_information: value("partner_information").and_then(canonical),
        date_of_birth_format: pattern,
        ..Profile::default()
    }
}

fn ekyc(data: &Object, cleared: &mut Cleared) -> Option<Ekyc> {
    let json = embedded::unwrap(cleared.value("ekyc", data, "user_identity_details")?).ok()?;
    if json == "null" {
        cleared.0.push("ekyc".to_owned());
    }
    let details = Object::of(&json)?;
    Some(Ekyc {
        status: cleared.value("ekyc.status", &details, "status").and_then(code),
        provider: cleared.value("ekyc.provider", &details, "ekyc_provider").and_then(text),
        user_id: cleared.value("ekyc.user_id", &details, "user_id").and_then(text),
        national_id: cleared.value("ekyc.national_id", &details, "nation_id_card").and_then(document),
        passport: cleared.value("ekyc.passport", &details, "passport").and_then(document),
        ..Ekyc::default()
    })
}

fn document(json: &str) -> Option<IdentityDocument> {
    let document = Object::of(json)?;
    Some(IdentityDocument {
        name: document.get("name", text),
        date_of_birth: document.get("dob", iso_date),
        gender: document.get("gender", text),
        nationality: document.get("nationality", text),
        country: document.get("country", text),
        province: document.get("province", text),
        place_of_issue: document.get("place_of_issue", text),
        issued_on: document.get("doi", iso_date),
        expires_on: document.get("doe", iso_date),
        ..IdentityDocument::default()
    })
}
