//! Folds events into an entity's state, so that any order and repetition of them ends the same.

pub(crate) mod batch;
pub(crate) mod entity;
mod order;
pub(crate) mod records;
mod user;

use serde::{Deserialize, Serialize};

pub(crate) use order::OrderFold;
pub(crate) use user::UserFold;

/// For each field of a state, the stamp of the event whose value it holds.
///
/// One event usually sets many fields, so each stamp is kept once, with a bit for each of its fields.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Stamps<S>(Vec<(S, u64)>);

impl<S: Ord> Stamps<S> {
    /// Gives `stamp` those of `fields` that no equal or later stamp holds, and returns them.
    fn claim(&mut self, stamp: S, mut fields: u64) -> u64 {
        for (holder, held) in &mut self.0 {
            if *holder >= stamp {
                fields &= !*held;
            }
        }
        if fields != 0 {
            self.0.retain_mut(|(_, held)| {
                *held &= !fields;
                *held != 0
            });
            self.0.push((stamp, fields));
        }
        fields
    }
}

/// Sets `field`, and says whether that changed it.
fn replace<T: PartialEq>(field: &mut T, value: T) -> bool {
    let changed = *field != value;
    *field = value;
    changed
}

#[cfg(test)]
mod tests;
