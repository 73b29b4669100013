//! Records the outcomes of recent writes, to tell whether the raw topic or the producer is failing.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// A Kafka client that has been failing for this long is replaced.
pub(crate) const CLIENT_FAILURE_TIMEOUT: Duration = Duration::from_secs(10);
/// A failure is forgotten after this long, unless another write fails. This is longer than any `ack_timeout`.
const FAILURE_LIFETIME: Duration = Duration::from_secs(90);

#[derive(Default)]
pub(crate) struct WriteHistory {
    last_success: Option<Instant>,
    failure: Option<WriteFailure>,
    /// When writes to each partition began to fail. A successful write removes the partition's entry.
    failing_since: HashMap<i32, Instant>,
    keeps_failing: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct WriteFailure {
    pub partition: i32,
    pub cause: String,
    at: Instant,
}

impl WriteHistory {
    pub(crate) fn succeeded(&mut self, partition: i32, now: Instant) {
        self.last_success = Some(now);
        self.failure = None;
        self.failing_since.remove(&partition);
    }

    pub(crate) fn failed(&mut self, partition: i32, cause: String, sent_at: Instant, now: Instant) {
        let failing_since = *self.failing_since.entry(partition).or_insert(now);
        self.keeps_failing |= now - failing_since >= CLIENT_FAILURE_TIMEOUT;
        if self.last_success.is_none_or(|success| success < sent_at) {
            self.failure = Some(WriteFailure { partition, cause, at: now });
        }
    }

    /// Returns the latest failure, unless a write to any partition has succeeded since the failed one was sent.
    pub(crate) fn failure(&self, now: Instant) -> Option<WriteFailure> {
        self.failure.clone().filter(|failure| now - failure.at < FAILURE_LIFETIME)
    }

    /// Whether writes to some partition have been failing for `CLIENT_FAILURE_TIMEOUT`. A producer can be stuck on
    /// one partition while it serves the others.
    pub(crate) fn keeps_failing(&self) -> bool {
        self.keeps_failing
    }

    /// The latest failure is kept, because the new producer has not yet shown that writing works.
    pub(crate) fn reset_for_new_producer(&mut self) {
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
    fn a_failure_is_reported_until_any_write_succeeds_or_it_expires() {
        let at = clock();
        let mut history = WriteHistory::default();
        history.failed(0, "refused".to_owned(), at(0), at(1));
        history.reset_for_new_producer();
        assert_eq!(history.failure(at(2)).unwrap().cause, "refused");
        assert_eq!(history.failure(at(91)), None);
        history.succeeded(1, at(3));
        assert_eq!(history.failure(at(3)), None);
    }

    #[test]
    fn one_failing_partition_among_working_ones_replaces_the_producer_but_reports_no_failure() {
        let at = clock();
        let mut history = WriteHistory::default();
        for second in [0, 5, 10] {
            assert!(!history.keeps_failing());
            history.succeeded(1, at(second + 1));
            history.failed(0, "timed out".to_owned(), at(second), at(second + 5));
            assert_eq!(history.failure(at(second + 5)), None);
        }
        assert!(history.keeps_failing());
        history.reset_for_new_producer();
        assert!(!history.keeps_failing());
    }

    #[test]
    fn failures_with_a_success_between_them_replace_nothing() {
        let at = clock();
        let mut history = WriteHistory::default();
        history.failed(0, String::new(), at(0), at(0));
        history.succeeded(0, at(1));
        history.failed(0, String::new(), at(60), at(60));
        assert!(!history.keeps_failing());
    }
}
