//! Watches the topics from a thread of its own, so that the lag is right even when the loop is stuck.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use hookfold_kafka::{Client, ClientError, ScanError, Settings, Topic, TopicIds, Watermarks, serve_errors};
use hookfold_schemas::Timestamp;
use rdkafka::consumer::BaseConsumer;

use crate::metrics::METRICS;

const INTERVAL: Duration = Duration::from_secs(1);

/// Its thread ends when it is dropped.
pub(crate) struct Watch(Arc<Mutex<Sight>>);

#[derive(Default)]
pub(crate) struct Sight {
    pub kafka: Contact,
    /// Since when some leader of `raw` has not said where its partition ends. Input may be waiting there.
    pub blind_since: Option<Instant>,
    positions: BTreeMap<i32, Position>,
}

#[derive(Default, Clone, Copy)]
pub(crate) enum Contact {
    #[default]
    NotYet,
    Lost,
    /// With the topics' ids, and when they were asked for.
    Made(TopicIds, Instant),
}

struct Position {
    /// A position outlives its ownership, so that leaving the group does not hide a stall.
    is_owned: bool,
    next_offset: i64,
    /// Everything received before this has been processed.
    current_at: Timestamp,
    /// Since when the record at `next_offset` has been known to wait.
    waiting_since: Option<Instant>,
    changelog_start: i64,
    is_past_the_end: bool,
}

impl Watch {
    /// `on_tick` runs after each look.
    pub(crate) fn start(kafka: &Settings, on_tick: impl Fn() + Send + 'static) -> Result<Self, ClientError> {
        let (sight, kafka) = (Arc::new(Mutex::default()), kafka.clone());
        let (weak, mut client) = (Arc::downgrade(&sight), connect(&kafka)?);
        let keep_watch = move || {
            while let Some(sight) = weak.upgrade() {
                match Self(sight).look(&client, &kafka) {
                    Ok(()) => serve_errors(&client),
                    // A new client has no silent connection, stale leader or expired certificate.
                    Err(_) => client = connect(&kafka).unwrap_or(client),
                }
                on_tick();
                std::thread::sleep(INTERVAL);
            }
        };
        std::thread::Builder::new().name("watch".into()).spawn(keep_watch).expect("a thread can be started");
        Ok(Self(sight))
    }

    pub(crate) fn sight(&self) -> MutexGuard<'_, Sight> {
        self.0.lock().expect("no panic while locked")
    }

    fn look(&self, client: &BaseConsumer, kafka: &Settings) -> Result<(), ScanError> {
        let (asked_at, now) = (Instant::now(), Timestamp::now());
        let ids = TopicIds::fetch(client, kafka);
        self.sight().kafka = ids.as_ref().map_or(Contact::Lost, |ids| Contact::Made(*ids, asked_at));
        ids?;
        let before: BTreeMap<_, _> =
            self.sight().owned().map(|(id, position)| (id, position.next_offset)).collect();
        let owned: Vec<_> = before.keys().copied().collect();
        let ends = Watermarks::new(client, kafka).ends(Topic::Raw, &owned);
        let is_blind = ends.as_ref().map_or(true, |ends| ends.len() < owned.len());
        let blind_since = self.sight().blind_since.unwrap_or(asked_at);
        self.sight().blind_since = is_blind.then_some(blind_since);
        for (partition, end) in ends? {
            self.sight().measure(partition, end, now, before.get(&partition) > Some(&end));
        }
        for (partition, start) in Watermarks::new(client, kafka).starts(Topic::Changelog, &owned)? {
            self.sight().positions.entry(partition).and_modify(|position| position.changelog_start = start);
        }
        Ok(())
    }
}

/// A client that is told a partition's true end, past any open transaction.
fn connect(kafka: &Settings) -> Result<Client<BaseConsumer>, ClientError> {
    Ok(kafka.open(kafka.consumer(&[]).remove("group.id").set("isolation.level", "read_uncommitted"))?)
}

impl Sight {
    pub(crate) fn advance(&mut self, partition: i32, next_offset: i64, clock: Timestamp) {
        let current_at = if clock == Timestamp(0) { Timestamp::now() } else { clock };
        let first = Position {
            is_owned: true,
            next_offset,
            current_at,
            waiting_since: None,
            changelog_start: 0,
            is_past_the_end: false,
        };
        let position = self.positions.entry(partition).or_insert(first);
        if position.next_offset != next_offset {
            position.waiting_since = None;
        }
        (position.is_owned, position.next_offset) = (true, next_offset);
        position.current_at = position.current_at.max(clock);
    }

    pub(crate) fn forget(&mut self, partition: i32) {
        self.positions.entry(partition).and_modify(|position| position.is_owned = false);
        for gauge in [&METRICS.lag_records, &METRICS.lag_seconds] {
            _ = gauge.remove_label_values(&[partition.to_string()]);
        }
    }

    /// How long the partition has had input without committing any of it.
    pub(crate) fn wait_of(&self, partition: i32) -> Duration {
        let position = self.positions.get(&partition).filter(|position| position.is_owned);
        position.and_then(|position| position.waiting_since).map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Whether a look since `known_at` has found a topic deleted. `replays` counts only once it is back.
    pub(crate) fn has_other_topics(&self, known: &TopicIds, known_at: Instant) -> bool {
        let Contact::Made(ids, seen_at) = self.kafka else { return false };
        let counts = |topic| topic != Topic::Replays || ids.missing().all(|missing| missing != topic);
        seen_at > known_at && ids.replaced_since(known).any(counts)
    }

    /// Whether the changelog has lost its start, or `raw` its end. It says so once for each look.
    pub(crate) fn take_has_shrunk(&mut self, partition: i32, changelog_start: i64) -> bool {
        self.positions.get_mut(&partition).is_some_and(|position| {
            let has_lost_start = std::mem::take(&mut position.changelog_start) > changelog_start;
            std::mem::take(&mut position.is_past_the_end) || has_lost_start
        })
    }

    fn owned(&self) -> impl Iterator<Item = (i32, &Position)> {
        self.positions.iter().filter(|(_, position)| position.is_owned).map(|(id, position)| (*id, position))
    }

    fn measure(&mut self, partition: i32, end: i64, now: Timestamp, is_past_the_end: bool) {
        let Some(position) = self.positions.get_mut(&partition).filter(|position| position.is_owned) else {
            return;
        };
        position.is_past_the_end = is_past_the_end;
        let records = (end - position.next_offset).max(0);
        if records == 0 {
            (position.current_at, position.waiting_since) = (now, None);
        } else {
            position.waiting_since.get_or_insert_with(Instant::now);
        }
        let label = [partition.to_string()];
        METRICS.lag_records.with_label_values(&label).set(records as f64);
        METRICS.lag_seconds.with_label_values(&label).set(now.since(position.current_at).as_secs_f64());
    }
}
