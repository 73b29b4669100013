//! The rules for one entity: its revisions follow on, it completes once, and the changelog holds what its
//! topic shows. There is no I/O here.

use hookfold_schemas::{OrderStatus, Timestamp};
use serde::{Deserialize, Serialize};

/// A state, cut down to what is compared.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Version {
    pub revision: i64,
    /// Of all but its ids, `revised_by` and `revised_at`, which the changelog leaves out.
    pub digest: u128,
}

/// A record of a state topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Revision {
    pub offset: i64,
    pub version: Version,
    pub revised_at: Timestamp,
    /// An order's status and previous status.
    pub statuses: Option<(OrderStatus, Option<OrderStatus>)>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Breach {
    /// Unless compaction has removed `after` since it was read.
    Gap {
        after: Revision,
    },
    Repeated {
        after: Revision,
    },
    /// The number follows on, but `previous_status` is not the status of the revision before.
    Unlinked {
        after: Revision,
    },
    CompletedTwice {
        first_offset: i64,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Agreement {
    Agrees,
    /// Both hold this revision, with different values.
    Differs(i64),
    /// One lacks what the other holds. Reading on may mend that, if compaction overtook the reader.
    Apart,
}

/// What is known of one entity so far.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Entity {
    pub stored: Option<Version>,
    pub latest: Option<Revision>,
    /// The last revision that was committed before the changelog was read.
    settled: Option<i64>,
    /// The topic's digest of the stored revision.
    published: Option<u128>,
    completed_at: Option<i64>,
}

impl Entity {
    /// Call it before following any revision that was read after the changelog.
    pub(super) fn store(&mut self, stored: Option<Version>) {
        self.stored = stored;
        self.published = None;
        if let Some(latest) = self.latest {
            self.compare(latest.version);
        }
    }

    /// For when the changelog is read again, after every revision so far.
    pub(super) fn settle(&mut self) {
        self.settled = self.latest.map(|latest| latest.version.revision);
    }

    /// Takes the topic's next record. A first record may have any revision, since compaction removes the oldest.
    pub(super) fn follow(&mut self, revision: Revision, is_settled: bool) -> Vec<Breach> {
        let mut breaches = Vec::from_iter(self.latest.and_then(|after| sequence_breach(after, revision)));
        if let Some((status, previous)) = revision.statuses {
            let just_completed = status == OrderStatus::Completed && previous != Some(OrderStatus::Completed);
            match self.completed_at {
                Some(first_offset) if just_completed => {
                    breaches.push(Breach::CompletedTwice { first_offset })
                }
                None if status >= OrderStatus::Completed => self.completed_at = Some(revision.offset),
                _ => {}
            }
        }
        self.latest = Some(revision);
        self.compare(revision.version);
        if is_settled {
            self.settle();
        }
        breaches
    }

    fn compare(&mut self, version: Version) {
        if self.stored.is_some_and(|stored| stored.revision == version.revision) {
            self.published = Some(version.digest);
        }
    }

    /// When it last changed. `None` if that revision is not on the topic, which alone has the time.
    pub(super) fn changed_at(&self) -> Option<Timestamp> {
        let is_last =
            |latest: &Revision| self.stored.is_none_or(|stored| stored.revision <= latest.version.revision);
        self.latest.filter(is_last).map(|latest| latest.revised_at)
    }

    pub(super) fn agreement(&self) -> Agreement {
        let Some(stored) = self.stored else {
            return if self.settled.is_none() { Agreement::Agrees } else { Agreement::Apart };
        };
        match self.published {
            _ if self.settled > Some(stored.revision) => Agreement::Apart,
            None => Agreement::Apart,
            Some(digest) if digest == stored.digest => Agreement::Agrees,
            Some(_) => Agreement::Differs(stored.revision),
        }
    }
}

fn sequence_breach(after: Revision, next: Revision) -> Option<Breach> {
    match next.version.revision.saturating_sub(after.version.revision) {
        ..=0 => Some(Breach::Repeated { after }),
        1 => {
            let ((status, _), (_, previous)) = after.statuses.zip(next.statuses)?;
            (previous != Some(status)).then_some(Breach::Unlinked { after })
        }
        _ => Some(Breach::Gap { after }),
    }
}

#[cfg(test)]
mod tests {
    use OrderStatus::{Completed, Pending, Refunded};

    use super::*;

    fn revision(number: i64, status: OrderStatus, previous: Option<OrderStatus>) -> Revision {
        let version = Version { revision: number, digest: number as u128 };
        Revision {
            offset: number * 10,
            version,
            revised_at: Timestamp(0),
            statuses: Some((status, previous)),
        }
    }

    fn breaches(revisions: &[Revision]) -> Vec<Breach> {
        let mut entity = Entity::default();
        revisions.iter().flat_map(|revision| entity.follow(*revision, true)).collect()
    }

    #[test]
    fn revisions_follow_on_from_any_first_one() {
        let after = revision(7, Pending, Some(Pending));
        assert_eq!(breaches(&[after, revision(8, Completed, Some(Pending))]), []);
        assert_eq!(breaches(&[after, revision(9, Pending, Some(Pending))]), [Breach::Gap { after }]);
        assert_eq!(breaches(&[after, after]), [Breach::Repeated { after }]);
        assert_eq!(breaches(&[after, revision(8, Completed, Some(Completed))]), [Breach::Unlinked { after }]);
    }

    #[test]
    fn a_completion_after_any_sign_of_an_earlier_one_is_a_second() {
        for first in [revision(3, Completed, Some(Completed)), revision(3, Refunded, Some(Completed))] {
            let found = breaches(&[first, revision(4, Completed, Some(Refunded))]);
            assert!(found.contains(&Breach::CompletedTwice { first_offset: 30 }), "{found:?}");
        }
    }

    #[test]
    fn the_topic_may_be_ahead_only_by_what_came_after_the_changelog_was_read() {
        let agreement = |stored: Option<(i64, u128)>, settled: i64| {
            let mut entity = Entity::default();
            entity.store(stored.map(|(revision, digest)| Version { revision, digest }));
            for number in 1..=2 {
                entity.follow(revision(number, Pending, Some(Pending)), number <= settled);
            }
            entity.agreement()
        };
        for (stored, settled, expected) in [
            (None, 0, Agreement::Agrees),
            (Some((1, 1)), 1, Agreement::Agrees),
            (Some((2, 2)), 1, Agreement::Agrees),
            (None, 1, Agreement::Apart),
            (Some((1, 1)), 2, Agreement::Apart),
            (Some((3, 3)), 2, Agreement::Apart),
            (Some((2, 9)), 2, Agreement::Differs(2)),
        ] {
            assert_eq!(agreement(stored, settled), expected, "{stored:?} {settled}");
        }
    }
}
