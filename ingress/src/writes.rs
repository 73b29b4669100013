//! What the outcomes of recent writes say about the producer and the raw topic.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// A client that has failed for this long is replaced.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
/// A failure that no further write has confirmed proves nothing any more. It is longer than any `ack_timeout`.
const FAILURE_LIFETIME: Duration = Duration::from_secs(90);

#[derive(Default)]
pub(crate) struct Writes {
    last_success: Option<Instant>,
    failure: Option<Failure>,
    /// When each partition began to fail, if this producer has not written to it since.
    failing_since: HashMap<i32, Instant>,
    keeps_failing: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Failure {
    pub partition: i32,
    pub cause: String,
    at: Instant,
}

impl Writes {
    pub(crate) fn succeeded(&mut self, partition: i32, now: Instant) {
        self.last_success = Some(now);
        self.failure = None;
        if !self.failing_since.is_empty() {
            self.failing_since.remove(&partition);
        }
    }

    pub(crate) fn failed(&mut self, partition: i32, cause: String, sent_at: Instant, now: Instant) {
        self.keeps_failing |= now - *self.failing_since.entry(partition).or_insert(now) >= PATIENCE;
        if !self.has_succeeded_since(sent_at) {
            self.failure = Some(Failure { partition, cause, at: now });
        }
    }

    fn has_succeeded_since(&self, time: Instant) -> bool {
        self.last_success.is_some_and(|success| success >= time)
    }

    /// The latest failure, if no write at all has succeeded since that one was sent.
    pub(crate) fn failure(&self, now: Instant) -> Option<Failure> {
        self.failure.clone().filter(|failure| now - failure.at < FAILURE_LIFETIME)
    }

    /// A producer can be stuck on one partition while it serves the others.
    pub(crate) fn keeps_failing(&self) -> bool {
        self.keeps_failing
    }

    /// A new producer starts with a clean record, but has not yet shown that writing works.
    pub(crate) fn forget_producer(&mut self) {
        self.failing_since.clear();
        self.keeps_failing = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn clock() -> impl Fn(u64) -> Instant {
        let start = Instant::now();
        move |seconds| start + Duration::from_secs(seconds)
    }

    #[test]
    fn a_failure_stands_until_any_write_succeeds_or_it_grows_old() {
        let (at, mut writes) = (clock(), Writes::default());
        writes.failed(0, "refused".to_owned(), at(0), at(1));
        writes.forget_producer();
        assert_eq!(writes.failure(at(2)).unwrap().cause, "refused");
        assert_eq!(writes.failure(at(91)), None);
        writes.succeeded(1, at(3));
        assert_eq!(writes.failure(at(3)), None);
    }

    #[test]
    fn one_failing_partition_among_working_ones_replaces_the_producer_and_no_more() {
        let (at, mut writes) = (clock(), Writes::default());
        for second in [0, 5, 10] {
            assert!(!writes.keeps_failing());
            writes.succeeded(1, at(second + 1));
            writes.failed(0, "timed out".to_owned(), at(second), at(second + 5));
            assert_eq!(writes.failure(at(second + 5)), None);
        }
        assert!(writes.keeps_failing());
        writes.forget_producer();
        assert!(!writes.keeps_failing());
    }

    #[test]
    fn failures_with_a_success_between_them_replace_nothing() {
        let (at, mut writes) = (clock(), Writes::default());
        writes.failed(0, String::new(), at(0), at(0));
        writes.succeeded(0, at(1));
        writes.failed(0, String::new(), at(60), at(60));
        assert!(!writes.keeps_failing());
    }
}
