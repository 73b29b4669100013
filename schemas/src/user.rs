//! Users: the fields of a user's event, and the record on the `user-state` topic.

use serde::{Deserialize, Serialize};

use crate::{Amount, Date, Timestamp};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct UserEvent {
    pub member_id: Option<String>,
    pub profile: Option<Profile>,
    pub balance: Option<Balance>,
    pub tier: Option<Tier>,
    pub ekyc: Option<Ekyc>,
    pub comment: Option<String>,
    pub cleared: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct UserState {
    pub source: String,
    pub provider: String,
    pub user_id: String,
    pub revision: i64,
    pub revised_by: String,
    pub revised_at: Timestamp,
    pub deleted: bool,
    pub activated: bool,
    pub member_id: Option<String>,
    pub profile: Option<Profile>,
    pub balance: Option<Balance>,
    pub tier: Option<Tier>,
    pub ekyc: Option<Ekyc>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub first_name: Option<String>,
    pub last_name: Option<String>,
    pub email: Option<String>,
    pub phone_number: Option<String>,
    pub date_of_birth: Option<Date>,
    pub custom_data: Option<String>,
    pub username: Option<String>,
    pub country_code: Option<String>,
    pub date_of_birth_format: Option<String>,
    pub partner: Option<String>,
    pub sponsor_id: Option<String>,
    pub partner_information: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Balance {
    pub points: Amount,
    pub updated_at: Timestamp,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tier {
    pub code: Option<String>,
    pub name: Option<String>,
    pub ends_at: Option<Timestamp>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Ekyc {
    pub status: Option<String>,
    pub provider: Option<String>,
    pub user_id: Option<String>,
    pub national_id: Option<IdentityDocument>,
    pub passport: Option<IdentityDocument>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct IdentityDocument {
    pub name: Option<String>,
    pub date_of_birth: Option<Date>,
    pub gender: Option<String>,
    pub nationality: Option<String>,
    pub country: Option<String>,
    pub province: Option<String>,
    pub place_of_issue: Option<String>,
    pub issued_on: Option<Date>,
    pub expires_on: Option<Date>,
}
