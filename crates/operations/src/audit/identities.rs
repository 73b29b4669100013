//! The rules for the deliveries that share one identity: a repeat needs an event before it, and an event is
//! written once within the window. There is no I/O here.

use std::time::Duration;

use hookfold_schemas::Timestamp;
use serde::{Deserialize, Serialize};

/// How many different events of one identity are compared with the next.
const MAX_CONTENTS: usize = 1024;

/// One delivery of an identity. They sort by identity, and then as they lie in raw.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Sighting {
    pub identity: u128,
    pub raw_offset: i64,
    pub key: String,
    /// The latest time of receipt in the partition so far, by which identities expire.
    pub clock: Timestamp,
    pub seen: Seen,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Seen {
    Event {
        content: u128,
        is_refund: bool,
        is_in_scope: bool,
    },
    /// It was an event, or may have been. It explains later repeats, and is not judged itself.
    Presumed,
    /// Nothing was written for it. `is_excused` if retention may have removed the explanation.
    Nothing {
        is_excused: bool,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Ruling {
    Sound,
    Duplicate,
    Unknowable,
    Lost,
    Doubled { first_raw_offset: i64 },
}

/// What is known of one identity so far.
#[derive(Default)]
pub(super) struct Identity {
    /// When the processor last began to remember it.
    remembered_at: Option<Timestamp>,
    /// The content and raw offset of each event since. A repeat that says more is an event of its own.
    events: Vec<(u128, i64)>,
}

impl Identity {
    pub(super) fn judge(&mut self, sighting: &Sighting, window: Duration) -> Ruling {
        match sighting.seen {
            Seen::Nothing { .. } if self.remembered_at.is_some() => Ruling::Duplicate,
            Seen::Nothing { is_excused: true } => Ruling::Unknowable,
            Seen::Nothing { is_excused: false } => Ruling::Lost,
            Seen::Presumed => {
                self.remember(sighting.clock, window);
                Ruling::Sound
            }
            Seen::Event { content, is_refund, is_in_scope } => {
                // A refund's identity never expires.
                self.remember(sighting.clock, if is_refund { Duration::MAX } else { window });
                match self.events.iter().find(|(earlier, _)| *earlier == content) {
                    Some(&(_, first_raw_offset)) if is_in_scope => {
                        return Ruling::Doubled { first_raw_offset };
                    }
                    None if self.events.len() < MAX_CONTENTS => {
                        self.events.push((content, sighting.raw_offset))
                    }
                    _ => {}
                }
                Ruling::Sound
            }
        }
    }

    fn remember(&mut self, clock: Timestamp, window: Duration) {
        if self.remembered_at.is_none_or(|since| clock.since(since) > window) {
            *self = Self { remembered_at: Some(clock), events: Vec::new() };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Ruling::{Doubled, Duplicate, Lost, Sound, Unknowable};
    use super::*;

    const NOTHING: Seen = Seen::Nothing { is_excused: false };

    fn event(content: u128) -> Seen {
        Seen::Event { content, is_refund: false, is_in_scope: true }
    }

    /// Each sighting has its clock, and the window is 30.
    fn rulings(sightings: &[(i64, Seen)]) -> Vec<Ruling> {
        let mut identity = Identity::default();
        let judge = |(raw_offset, &(clock, seen))| {
            let sighting =
                Sighting { identity: 0, raw_offset, key: String::new(), clock: Timestamp(clock), seen };
            identity.judge(&sighting, Duration::from_millis(30))
        };
        (0..).zip(sightings).map(judge).collect()
    }

    #[test]
    fn a_delivery_with_no_outcome_needs_an_earlier_event() {
        assert_eq!(rulings(&[(0, NOTHING), (0, event(1)), (0, NOTHING)]), [Lost, Sound, Duplicate]);
        assert_eq!(rulings(&[(0, Seen::Presumed), (0, NOTHING)]), [Sound, Duplicate]);
        assert_eq!(rulings(&[(0, Seen::Nothing { is_excused: true })]), [Unknowable]);
    }

    #[test]
    fn an_event_may_come_again_only_with_other_content_or_after_the_window() {
        let doubled = Doubled { first_raw_offset: 0 };
        assert_eq!(rulings(&[(0, event(1)), (20, event(2)), (30, event(1))]), [Sound, Sound, doubled]);
        let after_the_window = [(0, event(1)), (20, event(2)), (31, event(1)), (32, event(2))];
        assert_eq!(rulings(&after_the_window), [Sound, Sound, Sound, Sound]);
    }

    #[test]
    fn a_refund_may_never_come_again() {
        let refund = Seen::Event { content: 1, is_refund: true, is_in_scope: true };
        assert_eq!(rulings(&[(0, refund), (1000, refund)]), [Sound, Doubled { first_raw_offset: 0 }]);
    }
}
