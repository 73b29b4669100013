//! The rules for the deliveries that share one identity: a repeat needs an event before it, and an event is
//! written once within the window. There is no I/O here.

use std::time::Duration;

use hookfold_schemas::Timestamp;
use serde::{Deserialize, Serialize};

/// How many different events of one identity are compared with the next.
const MAX_CONTENTS: usize = 1024;

/// One delivery of an identity. Occurrences sort by identity, and then by raw offset.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Occurrence {
    pub identity: u128,
    pub raw_offset: i64,
    pub key: String,
    /// The latest time of receipt in the partition so far, by which identities expire.
    pub clock: Timestamp,
    pub seen: OccurrenceKind,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum OccurrenceKind {
    Event {
        content: u128,
        is_refund: bool,
        is_in_scope: bool,
    },
    /// The delivery was an event, or may have been one. It explains later repeats, and is not judged itself.
    Presumed,
    /// The delivery has no event or dead letter. `may_have_expired` is set if retention may have removed the event
    /// that explains this.
    NoEvent {
        may_have_expired: bool,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum IdentityVerdict {
    Valid,
    Duplicate,
    Unknowable,
    Lost,
    Doubled { first_raw_offset: i64 },
}

/// What is known of one identity so far.
#[derive(Default)]
pub(super) struct IdentityHistory {
    /// When the processor last began to remember the identity.
    remembered_at: Option<Timestamp>,
    /// The content and raw offset of each event since then. A repeat that adds fields is an event of its own.
    events: Vec<(u128, i64)>,
}

impl IdentityHistory {
    pub(super) fn judge(&mut self, occurrence: &Occurrence, window: Duration) -> IdentityVerdict {
        match occurrence.seen {
            OccurrenceKind::NoEvent { .. } if self.remembered_at.is_some() => IdentityVerdict::Duplicate,
            OccurrenceKind::NoEvent { may_have_expired: true } => IdentityVerdict::Unknowable,
            OccurrenceKind::NoEvent { may_have_expired: false } => IdentityVerdict::Lost,
            OccurrenceKind::Presumed => {
                self.remember(occurrence.clock, window);
                IdentityVerdict::Valid
            }
            OccurrenceKind::Event { content, is_refund, is_in_scope } => {
                // A refund's identity never expires.
                self.remember(occurrence.clock, if is_refund { Duration::MAX } else { window });
                match self.events.iter().find(|(earlier, _)| *earlier == content) {
                    Some(&(_, first_raw_offset)) if is_in_scope => {
                        return IdentityVerdict::Doubled { first_raw_offset };
                    }
                    None if self.events.len() < MAX_CONTENTS => {
                        self.events.push((content, occurrence.raw_offset))
                    }
                    _ => {}
                }
                IdentityVerdict::Valid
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
    use super::IdentityVerdict::{Doubled, Duplicate, Lost, Unknowable, Valid};
    use super::*;

    const NOTHING: OccurrenceKind = OccurrenceKind::NoEvent { may_have_expired: false };

    fn event(content: u128) -> OccurrenceKind {
        OccurrenceKind::Event { content, is_refund: false, is_in_scope: true }
    }

    /// Each occurrence is given with its clock. The window is 30 ms.
    fn verdicts(occurrences: &[(i64, OccurrenceKind)]) -> Vec<IdentityVerdict> {
        let mut identity = IdentityHistory::default();
        let judge = |(raw_offset, &(clock, seen))| {
            let occurrence =
                Occurrence { identity: 0, raw_offset, key: String::new(), clock: Timestamp(clock), seen };
            identity.judge(&occurrence, Duration::from_millis(30))
        };
        (0..).zip(occurrences).map(judge).collect()
    }

    #[test]
    fn a_delivery_with_no_outcome_needs_an_earlier_event() {
        assert_eq!(verdicts(&[(0, NOTHING), (0, event(1)), (0, NOTHING)]), [Lost, Valid, Duplicate]);
        assert_eq!(verdicts(&[(0, OccurrenceKind::Presumed), (0, NOTHING)]), [Valid, Duplicate]);
        assert_eq!(verdicts(&[(0, OccurrenceKind::NoEvent { may_have_expired: true })]), [Unknowable]);
    }

    #[test]
    fn an_event_may_come_again_only_with_other_content_or_after_the_window() {
        let doubled = Doubled { first_raw_offset: 0 };
        assert_eq!(verdicts(&[(0, event(1)), (20, event(2)), (30, event(1))]), [Valid, Valid, doubled]);
        let after_the_window = [(0, event(1)), (20, event(2)), (31, event(1)), (32, event(2))];
        assert_eq!(verdicts(&after_the_window), [Valid, Valid, Valid, Valid]);
    }

    #[test]
    fn a_refund_may_never_come_again() {
        let refund = OccurrenceKind::Event { content: 1, is_refund: true, is_in_scope: true };
        assert_eq!(verdicts(&[(0, refund), (1000, refund)]), [Valid, Doubled { first_raw_offset: 0 }]);
    }
}
