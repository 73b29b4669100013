//! How long a topic keeps what is written to it. There is no I/O here.

use std::time::Duration;

use super::finding::ResourceConfig;

/// Kafka writes "never" as -1 or as the greatest number. Any limit longer than this is also taken to mean "never".
const CENTURY: Duration = Duration::from_secs(36_525 * 24 * 3600);

/// The settings in force on one topic. `None` is no limit.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Timers {
    /// `retention.ms`
    pub retention: Option<Duration>,
    /// `segment.ms`
    pub segment: Option<Duration>,
    /// `max.compaction.lag.ms`
    pub compaction_lag: Option<Duration>,
}

impl Timers {
    pub(super) fn of(config: &ResourceConfig) -> Self {
        let limit = |key| {
            let millis = u64::try_from(config.number(key)?).ok()?;
            Some(Duration::from_millis(millis)).filter(|limit| *limit <= CENTURY)
        };
        Self {
            retention: limit("retention.ms"),
            segment: limit("segment.ms"),
            compaction_lag: limit("max.compaction.lag.ms"),
        }
    }

    /// The longest time for which retention keeps a record. A segment is deleted whole, once its last record has
    /// expired.
    pub fn expiry(self) -> Option<Duration> {
        Some(self.retention? + self.segment?)
    }

    /// The longest time for which compaction keeps a deleted user's earlier values. It takes one lag until the
    /// deletion is due for compaction, and up to one more until a processor makes the write that closes its segment.
    pub fn compaction_limit(self) -> Option<Duration> {
        Some(2 * self.compaction_lag?)
    }
}
