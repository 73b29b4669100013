//! Works out how long the cluster keeps a deleted user's details.

use std::time::Duration;

use hookfold_kafka::{LayoutError, Probe, Settings, Timers, Topic, compacted_personal_topics};

const DAY: Duration = Duration::from_secs(24 * 3600);
const SUGGESTED_RETENTION: Duration = DAY.saturating_mul(30);
/// Extra time for the brokers to find and delete expired segments, and for the processors to flush and purge.
const MARGIN: Duration = Duration::from_secs(3600);

/// Every topic that holds personal details.
fn personal_topics() -> Vec<Topic> {
    [Topic::Raw, Topic::DeadLetter, Topic::Events].into_iter().chain(compacted_personal_topics()).collect()
}

fn is_compacted(topic: Topic) -> bool {
    compacted_personal_topics().any(|compacted| compacted == topic)
}

/// How long after a deletion the user's details are gone from everywhere.
pub enum ErasureTime {
    Within {
        time: Duration,
        slowest: Topic,
    },
    /// The topics that keep the details for ever, each with the command that would set a limit.
    Never(Vec<(Topic, String)>),
}

/// Uses the topic settings that are in force on the cluster. `quarantine` is how long the ingresses hold a refused
/// request.
pub fn erasure_time(
    kafka: &Settings,
    quarantine: Option<Duration>,
) -> std::result::Result<ErasureTime, LayoutError> {
    let timers = Probe::new(kafka)?.timers_of(&personal_topics())?;
    Ok(ErasureTime::of(kafka, timers, quarantine))
}

impl ErasureTime {
    fn of(kafka: &Settings, timers: impl IntoIterator<Item = Timers>, quarantine: Option<Duration>) -> Self {
        let mut times = Vec::new();
        let mut unbounded = Vec::new();
        for (topic, timers) in personal_topics().into_iter().zip(timers) {
            let limit = if is_compacted(topic) { timers.compaction_limit() } else { timers.expiry() };
            match limit {
                // A request can be released to raw at the end of its time in quarantine.
                Some(time) if topic == Topic::Raw => {
                    times.push((time + quarantine.unwrap_or_default(), topic))
                }
                Some(time) => times.push((time, topic)),
                None => unbounded.push((topic, command_to_bound(kafka, topic))),
            }
        }
        match times.into_iter().rev().max_by_key(|(time, _)| *time).filter(|_| unbounded.is_empty()) {
            Some((time, slowest)) => Self::Within { time: time + MARGIN, slowest },
            None => Self::Never(unbounded),
        }
    }

    /// Returns one sentence, followed by any commands that would set a limit.
    pub fn describe(&self) -> Vec<String> {
        let unbounded = match self {
            Self::Within { time, slowest } => {
                let slowest = slowest.suffix();
                let hours = time.as_secs().div_ceil(3600);
                let time = format!("{}d {}h", hours / 24, hours % 24);
                return vec![format!(
                    "a deleted user's details are gone within {time}; {slowest} takes longest"
                )];
            }
            Self::Never(unbounded) => unbounded,
        };
        let names: Vec<_> = unbounded.iter().map(|(topic, _)| topic.suffix()).collect();
        let sentence = format!(
            "there is no time within which a deleted user's details are gone: they stay for ever in {}. To set one, \
             read docs/privacy.md, set kafka.raw_retention to match, and run:",
            names.join(" and ")
        );
        std::iter::once(sentence).chain(unbounded.iter().map(|(_, command)| command.clone())).collect()
    }
}

fn command_to_bound(kafka: &Settings, topic: Topic) -> String {
    let retention = |kept: Duration| {
        format!("retention.ms={},segment.ms={}", kept.as_millis(), kept.min(DAY).as_millis())
    };
    let settings = match topic {
        _ if is_compacted(topic) => format!("max.compaction.lag.ms={}", DAY.as_millis()),
        Topic::Events => retention(kafka.events_retention),
        _ => retention(kafka.raw_retention.unwrap_or(SUGGESTED_RETENTION)),
    };
    let brokers = kafka.brokers.replace(' ', "");
    let name = kafka.topic(topic);
    format!("kafka-configs.sh --bootstrap-server {brokers} --alter --topic {name} --add-config {settings}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slowest_place_sets_the_time_and_any_without_a_limit_means_none() {
        let kept =
            |days: u32| Timers { retention: Some(DAY * days), segment: Some(DAY), compaction_lag: None };
        let compacted = Timers { compaction_lag: Some(2 * DAY), ..Timers::default() };
        let describe = |raw, quarantine| {
            let timers = [raw, kept(1), kept(2), compacted, compacted];
            ErasureTime::of(&Settings::new("k:1"), timers, quarantine).describe().pop().unwrap()
        };
        for (raw, quarantine, expected) in [
            (kept(7), None, "within 8d 1h; raw takes longest"),
            (kept(1), None, "within 4d 1h; user-state takes longest"),
            (kept(1), Some(9 * DAY), "within 11d 1h; raw takes longest"),
            (
                Timers::default(),
                None,
                "hookfold.raw --add-config retention.ms=2592000000,segment.ms=86400000",
            ),
        ] {
            assert!(describe(raw, quarantine).ends_with(expected), "{}", describe(raw, quarantine));
        }
    }
}
