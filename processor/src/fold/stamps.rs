//! Remembers which event set each field, so that arrival order does not matter.

use serde::{Deserialize, Serialize};

/// For each field of a state, the stamp of the event whose value it holds.
///
/// One event usually sets many fields, so each stamp is kept once, with a bit for each of its fields.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Stamps<S>(pub Vec<(S, u64)>);

impl<S: Ord> Stamps<S> {
    /// Gives `stamp` those of `fields` that no equal or later stamp holds, and returns them.
    pub(super) fn claim(&mut self, stamp: S, mut fields: u64) -> u64 {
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
pub(super) fn replace<T: PartialEq>(field: &mut T, value: T) -> bool {
    let changed = *field != value;
    *field = value;
    changed
}
