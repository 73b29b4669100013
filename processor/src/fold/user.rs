//! Each of a user's fields keeps the value with the latest event time. Deletion is final.

use hookfold_providers::EventId;
use hookfold_schemas::{Event, EventType, Timestamp, UserEvent, UserState};
use serde::{Deserialize, Serialize};

use super::stamps::{Stamps, replace};

// The bit numbers are stored, so they never change. The rest are in `merge_records`.
const MEMBER_ID: u64 = 1 << 0;
const BALANCE: u64 = 1 << 1;

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Stamp {
    time: Timestamp,
    /// In a tie, `user.created` loses.
    is_update: bool,
    provider_event_id: Option<String>,
    id: EventId,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct UserFold {
    /// Its ids and bookkeeping are blank between revisions, to keep the changelog small.
    state: UserState,
    stamps: Stamps<Stamp>,
}

impl UserFold {
    /// Calls `emit` with the new revision, if there is one.
    pub(crate) fn apply(&mut self, id: EventId, mut event: Event, emit: impl FnOnce(&UserState)) {
        let Some(mut user) = event.user.take() else { return };
        let stamp = Stamp {
            time: event.occurred_at,
            is_update: event.r#type != EventType::USER_CREATED,
            provider_event_id: event.provider_event_id,
            id,
        };
        let mut changed = self.state.revision == 0;
        if (user.member_id.is_some() || clears(&user.cleared, "member_id"))
            && self.stamps.claim(stamp.clone(), MEMBER_ID) != 0
        {
            changed |= replace(&mut self.state.member_id, user.member_id.take());
        }
        if event.r#type == EventType::USER_DELETED {
            changed |= self.delete();
        } else if !self.state.deleted {
            changed |= event.r#type == EventType::USER_ACTIVATED && replace(&mut self.state.activated, true);
            changed |= self.merge_balance(&stamp, &mut user);
            changed |= self.merge_records(stamp, *user);
        }

        if changed {
            let state = &mut self.state;
            state.revision += 1;
            state.revised_at = event.received_at;
            (state.source, state.provider) = (event.source, event.provider);
            (state.user_id, state.revised_by) = (event.entity_id, event.event_id);
            emit(state);
            (state.source, state.provider, state.user_id, state.revised_by, state.revised_at) =
                Default::default();
        }
    }

    pub(crate) fn into_state(self) -> UserState {
        self.state
    }

    fn delete(&mut self) -> bool {
        let was_deleted = self.state.deleted;
        let (revision, member_id) = (self.state.revision, self.state.member_id.take());
        self.state = UserState { revision, member_id, deleted: true, ..UserState::default() };
        self.stamps.0.retain_mut(|(_, held)| {
            *held &= MEMBER_ID;
            *held != 0
        });
        !was_deleted
    }

    /// A balance is ordered by its own time, not its event's.
    fn merge_balance(&mut self, stamp: &Stamp, user: &mut UserEvent) -> bool {
        let time = match &user.balance {
            Some(balance) => balance.updated_at,
            None if clears(&user.cleared, "balance") => stamp.time,
            None => return false,
        };
        self.stamps.claim(Stamp { time, ..stamp.clone() }, BALANCE) != 0
            && replace(&mut self.state.balance, user.balance.take())
    }

    fn merge_records(&mut self, stamp: Stamp, user: UserEvent) -> bool {
        let (mut given, mut changed) = (0, false);
        macro_rules! merge {
            ($($record:ident { $($bit:literal $field:ident),* })*) => {
                $(
                    let $record = user.$record.unwrap_or_default();
                    $(
                        let path = concat!(stringify!($record), ".", stringify!($field));
                        given |= u64::from($record.$field.is_some() || clears(&user.cleared, path)) << $bit;
                    )*
                )*
                let won = self.stamps.claim(stamp, given);
                $(
                    let kept = self.state.$record.get_or_insert_default();
                    $(changed |= won >> $bit & 1 == 1 && replace(&mut kept.$field, $record.$field);)*
                    self.state.$record.take_if(|kept| *kept == Default::default());
                )*
            };
        }
        merge! {
            profile {
                2 first_name, 3 last_name, 4 email, 5 phone_number, 6 date_of_birth, 7 custom_data, 8 username,
                9 country_code, 10 date_of_birth_format, 11 partner, 12 sponsor_id, 13 partner_information
            }
            tier { 14 code, 15 name, 16 ends_at }
            ekyc { 17 status, 18 provider, 19 user_id, 20 national_id, 21 passport }
        }
        changed
    }
}

/// Whether `cleared` names this field or the record that holds it.
fn clears(cleared: &[String], path: &str) -> bool {
    let is_under = |rest: &str| rest.is_empty() || rest.starts_with('.');
    cleared.iter().any(|name| path.strip_prefix(name.as_str()).is_some_and(is_under))
}
