//! Holds back warnings and errors that repeat, so that an outage does not bury its own cause.
//!
//! The rule is the same for every place in the code that logs, and a library counts as one place. A place's
//! first few lines pass, and so does any message that is new there. The rest are counted, and summed up once a
//! minute. A place that has been quiet for a minute starts afresh.

use std::collections::HashMap;
use std::fmt::{Debug, Write};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

const FIRST_LINES: u64 = 4;
/// The most distinct messages that one place may log. This bounds the log and the memory when a message quotes
/// changing text.
const MAX_MESSAGES: usize = 16;
const PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
pub(super) struct Repeats(Arc<Mutex<HashMap<Place, PlaceHistory>>>);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Place {
    Code(Identifier),
    Library(String),
}

struct PlaceHistory {
    lines: u64,
    last_line: Instant,
    /// When each message was last logged or suppressed, by its `Line::fingerprint`.
    messages: HashMap<String, Instant>,
    suppressed: Option<Suppressed>,
}

struct Suppressed {
    since: Instant,
    count: u64,
    level: Level,
    latest: String,
}

#[derive(Default)]
struct Line {
    message: String,
    fields: String,
    library: Option<String>,
}

impl Repeats {
    /// Starts the thread that writes the summaries.
    pub(super) fn start() -> Self {
        let repeats = Self::default();
        let shared = repeats.clone();
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(Duration::from_secs(1));
                shared.take_due(Instant::now()).iter().for_each(Suppressed::log);
            }
        });
        repeats
    }

    fn places(&self) -> MutexGuard<'_, HashMap<Place, PlaceHistory>> {
        self.0.lock().expect("no panic while locked")
    }

    fn admits(&self, place: Place, level: Level, line: Line, now: Instant) -> bool {
        let mut places = self.places();
        let fresh = || PlaceHistory { lines: 0, last_line: now, messages: HashMap::new(), suppressed: None };
        let history = places.entry(place).or_insert_with(fresh);
        history.lines += 1;
        history.last_line = now;
        let is_new = history.remember(line.fingerprint(), now);
        if is_new || history.lines <= FIRST_LINES {
            return true;
        }
        let (since, count) =
            history.suppressed.take().map_or((now, 0), |suppressed| (suppressed.since, suppressed.count));
        history.suppressed =
            Some(Suppressed { since, count: count + 1, level, latest: line.message + &line.fields });
        false
    }

    /// Takes the summaries that are due, and forgets what has gone quiet.
    fn take_due(&self, now: Instant) -> Vec<Suppressed> {
        let is_old = |time: Instant| now.duration_since(time) >= PERIOD;
        let mut due = Vec::new();
        self.places().retain(|_, history| {
            due.extend(history.suppressed.take_if(|suppressed| is_old(suppressed.since)));
            history.messages.retain(|_, seen| !is_old(*seen));
            !is_old(history.last_line)
        });
        due
    }
}

impl PlaceHistory {
    /// Remembers a message. Returns true if it is new and there was room for it.
    fn remember(&mut self, fingerprint: String, now: Instant) -> bool {
        let has_room = self.messages.len() < MAX_MESSAGES || self.messages.contains_key(&fingerprint);
        has_room && self.messages.insert(fingerprint, now).is_none()
    }
}

impl Suppressed {
    fn log(&self) {
        let Self { count, latest, .. } = self;
        if self.level == Level::ERROR {
            tracing::error!("{count} more like this in the last minute: {latest}");
        } else {
            tracing::warn!("{count} more like this in the last minute: {latest}");
        }
    }
}

impl Line {
    /// Returns the message without its digits, so that offsets, ports and durations do not make it a new message.
    fn fingerprint(&self) -> String {
        // librdkafka's lines begin "librdkafka: FAIL", and go on to word one failure in many ways.
        let words = if self.library.is_some() { 2 } else { usize::MAX };
        self.message.split(' ').take(words).flat_map(str::chars).filter(|c| !c.is_ascii_digit()).collect()
    }
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            // Libraries log through the `log` crate, whose adapter adds these fields.
            "log.target" => self.library = Some(format!("{value:?}")),
            name if name.starts_with("log.") => {}
            name => _ = write!(self.fields, " {name}={value:?}"),
        }
    }
}

impl<S: Subscriber> Layer<S> for Repeats {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let metadata = event.metadata();
        let is_summary = metadata.target() == module_path!();
        if is_summary || *metadata.level() > Level::WARN {
            return true;
        }
        let mut line = Line::default();
        event.record(&mut line);
        let place = line.library.clone().map_or(Place::Code(metadata.callsite()), Place::Library);
        self.admits(place, *metadata.level(), line, Instant::now())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Seek};

    use tracing_subscriber::layer::SubscriberExt;

    use super::*;

    /// The lines that get through.
    fn logged(repeats: &Repeats, log: impl FnOnce()) -> Vec<String> {
        let mut file = Arc::new(tempfile::tempfile().unwrap());
        let mut text = String::new();
        let format = tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false);
        tracing::subscriber::with_default(
            format.with_writer(file.clone()).finish().with(repeats.clone()),
            log,
        );
        file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
        text.lines().map(|line| line.trim().to_owned()).collect()
    }

    fn warn(message: &str, partition: u32) {
        tracing::warn!(partition, "{message}");
    }

    #[test]
    fn the_first_few_lines_and_each_new_message_pass_and_the_rest_are_summed_up() {
        let repeats = Repeats::default();
        let lines = logged(&repeats, || {
            (0..100).for_each(|n| warn(&format!("waited {n} ms"), n));
            (0..100).for_each(|n| warn("the disk is full", n));
            tracing::error!("waited 1 ms");
        });
        assert_eq!(
            lines[3..],
            ["WARN waited 3 ms partition=3", "WARN the disk is full partition=0", "ERROR waited 1 ms"]
        );

        assert!(repeats.take_due(Instant::now()).is_empty());
        let summaries =
            logged(&repeats, || repeats.take_due(Instant::now() + PERIOD).iter().for_each(Suppressed::log));
        assert_eq!(summaries, ["WARN 195 more like this in the last minute: the disk is full partition=99"]);
        assert_eq!(logged(&repeats, || (0..9).for_each(|n| warn("the disk is full", n))).len(), 4);
    }

    #[test]
    fn a_failure_that_lasts_costs_one_line_a_minute() {
        let repeats = Repeats::default();
        let start = Instant::now();
        let mut lines = 0;
        for now in (0..=600).map(|second| start + Duration::from_secs(second)) {
            let line = Line { message: "down".to_owned(), ..Line::default() };
            lines += usize::from(repeats.admits(Place::Library(String::new()), Level::WARN, line, now));
            lines += repeats.take_due(now).len();
        }
        assert_eq!(lines, 4 + 9);
    }

    #[test]
    fn ever_new_messages_are_bounded_and_information_is_never_held_back() {
        let repeats = Repeats::default();
        assert_eq!(logged(&repeats, || (0..99).for_each(|n| warn(&"x".repeat(n), 0))).len(), MAX_MESSAGES);
        assert_eq!(logged(&repeats, || (0..99).for_each(|_| tracing::info!("ready"))).len(), 99);
    }
}
