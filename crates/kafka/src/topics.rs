//! The topics, and the settings that each is created with.

use std::time::Duration;

use hookfold_schemas::MAX_BODY_BYTES;

/// The largest event or state. Repairing damaged text can treble a body.
pub const MAX_VALUE_BYTES: usize = 4 * MAX_BODY_BYTES;
/// Room for the key, the headers and the changelog's bookkeeping beside a value.
const RECORD_OVERHEAD: usize = 1 << 20;
pub(crate) const MAX_RECORD_BYTES: usize = MAX_VALUE_BYTES + RECORD_OVERHEAD;

const DAY: Duration = Duration::from_secs(24 * 3600);
pub(crate) const ERASURE_LAG: Duration = DAY;
pub(crate) const TRANSITION_LAG: Duration = DAY.saturating_mul(7);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Topic {
    Raw,
    Events,
    UserState,
    OrderState,
    DeadLetter,
    Changelog,
    /// Private: which raw record each `dead-letters replay` wrote.
    Replays,
}

impl Topic {
    pub const ALL: [Self; 7] = [
        Self::Raw,
        Self::Events,
        Self::UserState,
        Self::OrderState,
        Self::DeadLetter,
        Self::Changelog,
        Self::Replays,
    ];

    pub fn named(suffix: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|topic| topic.suffix() == suffix)
    }

    pub fn suffix(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Events => "events",
            Self::UserState => "user-state",
            Self::OrderState => "order-state",
            Self::DeadLetter => "dead-letter",
            Self::Changelog => "changelog",
            Self::Replays => "replays",
        }
    }

    pub(crate) fn cleanup_policy(self) -> &'static str {
        match self {
            Self::Raw | Self::Events | Self::DeadLetter => "delete",
            Self::UserState | Self::OrderState | Self::Changelog | Self::Replays => "compact",
        }
    }

    /// The least `max.message.bytes` that the topic may have.
    pub fn max_message_bytes(self) -> usize {
        match self {
            Self::Raw | Self::DeadLetter => MAX_BODY_BYTES + RECORD_OVERHEAD,
            Self::Replays => 1 << 16,
            _ => MAX_RECORD_BYTES,
        }
    }

    pub(crate) fn creation_config(
        self,
        min_in_sync: i32,
        raw_retention: Option<Duration>,
        events_retention: Duration,
    ) -> Vec<(&'static str, String)> {
        let millis = |duration: Duration| duration.as_millis().to_string();
        let mut config = vec![
            ("cleanup.policy", self.cleanup_policy().to_owned()),
            ("max.message.bytes", self.max_message_bytes().to_string()),
            ("min.insync.replicas", min_in_sync.to_string()),
            ("unclean.leader.election.enable", "false".to_owned()),
        ];
        match self {
            Self::Raw | Self::DeadLetter => {
                config.push(("retention.ms", raw_retention.map_or("-1".to_owned(), millis)));
                config.push(("retention.bytes", "-1".to_owned()));
                // A segment goes only once its last record has expired.
                config.extend(raw_retention.map(|retention| ("segment.ms", millis(retention.min(DAY)))));
            }
            Self::Events => config.push(("retention.ms", millis(events_retention))),
            Self::UserState | Self::Changelog => config.push(("max.compaction.lag.ms", millis(ERASURE_LAG))),
            Self::OrderState => config.push(("min.compaction.lag.ms", millis(TRANSITION_LAG))),
            Self::Replays => {}
        }
        config
    }
}
