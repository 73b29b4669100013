//! Finds every order and user whose state differs between two snapshots.

use std::collections::{BTreeMap, BTreeSet};

use hookfold_entities::{EntityKind, State};
use hookfold_schemas::OrderStatus;
use hookfold_state::Snapshot;
use serde::Serialize;
use serde_json::json;

use crate::erasure::deleted_users::DeletedUsers;
use crate::erasure::personal_details::{is_deleted, state_without_personal_details};
use crate::error::{Error, Result};
use crate::lookup::state::describe_state;
use crate::progress::{OnProgress, ProgressUpdate, Stage};
use crate::text::display::flatten_json;

/// How one entity differs between the prefixes. It holds no personal detail.
#[derive(Debug, Serialize)]
pub struct StateDifference {
    pub key: String,
    /// One line for each side that has a state.
    pub old: Option<String>,
    pub new: Option<String>,
    /// The fields that differ. It is empty unless both sides have a state.
    pub fields: Vec<FieldDifference>,
    /// If set, fulfilment will credit the order after it has switched to the new prefix.
    pub is_completed_only_in_new: bool,
}

/// A value is `None` where it is absent or personal.
#[derive(Debug, Serialize)]
pub struct FieldDifference {
    pub field: String,
    pub old: Option<String>,
    pub new: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Compared {
    pub entities: u64,
    pub differences: u64,
}

/// Both snapshots must account for the same raw records.
pub(super) fn compare(
    (old, new): (&Snapshot, &Snapshot),
    deleted_users: &DeletedUsers,
    progress: OnProgress,
    found: &mut dyn FnMut(StateDifference),
) -> Result<Compared> {
    let mut compared = Compared::default();
    let mut done = 0;
    let total = old.approximate_records() + new.approximate_records();
    let mut judge = |key: &str, sides: Option<[Option<State>; 2]>| {
        done = total.min(done + 1);
        progress(ProgressUpdate { stage: Stage::Comparing, done, total });
        let Some(sides) = sides else { return };
        compared.entities += 1;
        // The copy has left out the details of a user who was deleted after the snapshot.
        let has_details = |state: &State| EntityKind::of_state(state).is_personal() && !is_deleted(state);
        let is_erased_since = sides[0].as_ref().is_some_and(has_details) && deleted_users.contains(key);
        let sides = sides.map(|side| side.map(|state| state.content()));
        if sides[0] != sides[1] && !is_erased_since {
            compared.differences += 1;
            found(StateDifference::of(key, sides));
        }
    };
    old.each_state(|key, state| {
        judge(key, Some([Some(state), new.state(key)?]));
        Ok::<_, Error>(())
    })?;
    new.each_state(|key, state| {
        judge(key, old.state(key)?.is_none().then_some([None, Some(state)]));
        Ok::<_, Error>(())
    })?;
    Ok(compared)
}

impl StateDifference {
    fn of(key: &str, sides: [Option<State>; 2]) -> Self {
        let [was_completed, is_completed] = sides.each_ref().map(|side| {
            side.as_ref()
                .and_then(State::as_order)
                .is_some_and(|order| order.status >= OrderStatus::Completed)
        });

        let [old_fields, new_fields] = sides.each_ref().map(fields_of);
        let impersonal = sides.map(|side| side.map(state_without_personal_details));
        let [old_impersonal, new_impersonal] = impersonal.each_ref().map(fields_of);

        let has_both = impersonal.iter().all(Option::is_some);
        let names: BTreeSet<_> = old_fields.keys().chain(new_fields.keys()).filter(|_| has_both).collect();
        let fields =
            names.into_iter().filter(|name| old_fields.get(*name) != new_fields.get(*name)).map(|name| {
                let old = old_impersonal.get(name).cloned();
                let new = new_impersonal.get(name).cloned();
                FieldDifference { field: name.clone(), old, new }
            });
        let [old, new] = impersonal.map(|side| side.map(|state| describe_state(&state)));
        let is_completed_only_in_new = is_completed && !was_completed;
        Self { key: key.to_owned(), old, new, fields: fields.collect(), is_completed_only_in_new }
    }
}

fn fields_of(state: &Option<State>) -> BTreeMap<String, String> {
    flatten_json(json!(state)).into_iter().collect()
}
