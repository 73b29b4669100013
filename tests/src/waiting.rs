//! Waits for a condition, not for a time.

use std::time::{Duration, Instant};

/// Long, because nothing waits this long unless it is about to fail.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(120);
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

#[track_caller]
pub fn wait_until(what: &str, is_done: impl FnMut() -> bool) {
    wait_at_most(WAIT_TIMEOUT, what, is_done);
}

#[track_caller]
pub fn wait_at_most(limit: Duration, what: &str, mut is_done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(started.elapsed() < limit, "waited {limit:?} until {what}");
        // A look costs a request or a process, and many tests wait at once.
        std::thread::sleep((started.elapsed() / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
    }
}
