//! Judges whether the processor is making progress, and when a new consumer is worth trying.

use std::time::{Duration, Instant};

use hookfold_kafka::{Settings, Topic};

use crate::control::{Control, STALL, Trouble};
use crate::driver::owned::Owned;
use crate::input::group::Group;
use crate::input::watch::{Contact, Watch};

/// Joining afresh disturbs the whole group, so it is tried less and less often while it does not help.
const FIRST_REJOIN: Duration = Duration::from_secs(15);
const LONGEST_REJOIN: Duration = Duration::from_secs(600);

pub(crate) struct Health<'a> {
    kafka: &'a Settings,
    control: &'a Control,
    watch: &'a Watch,
    outside_since: Option<Instant>,
    last_failure: Option<(String, Instant)>,
    /// How long this stall has lasted with this consumer. Time spent on restores does not count.
    stalled_for: Duration,
    reported_at: Instant,
    rejoin_after: Duration,
}

impl<'a> Health<'a> {
    pub(crate) fn new(kafka: &'a Settings, control: &'a Control, watch: &'a Watch) -> Self {
        Self {
            kafka,
            control,
            watch,
            outside_since: None,
            last_failure: None,
            stalled_for: Duration::ZERO,
            reported_at: Instant::now(),
            rejoin_after: FIRST_REJOIN,
        }
    }

    pub(crate) fn note_failure(&mut self, failure: String) {
        self.last_failure = Some((failure, Instant::now()));
    }

    pub(crate) fn report(&mut self, group: &Group, owned: &Owned, can_commit: bool) {
        self.outside_since = (!group.is_member()).then(|| self.outside_since.unwrap_or_else(Instant::now));
        let stall = self.stall(owned, can_commit);
        self.control.set_stalled(stall.is_some());
        let passed = std::mem::replace(&mut self.reported_at, Instant::now()).elapsed();
        if stall.is_none() {
            self.stalled_for = Duration::ZERO;
        } else if !owned.is_restoring() {
            self.stalled_for += passed;
        }

        let trouble = self
            .kafka_trouble()
            .or_else(|| owned.stopped_trouble())
            .or_else(|| owned.restore_trouble().filter(|trouble| *trouble != Trouble::Restoring))
            .or(stall)
            .or(self.outside_since.map(|_| Trouble::Joining))
            .or((!can_commit).then_some(Trouble::NoProducer))
            .or_else(|| owned.restore_trouble());
        if trouble.is_none() && !owned.active.is_empty() {
            self.rejoin_after = FIRST_REJOIN;
        }
        self.control.report(trouble.map_or(Ok(()), Err));
    }

    /// A consumer can be left on a silent connection or an expired certificate, and give no error.
    pub(crate) fn needs_new_consumer(&mut self) -> bool {
        let is_due = self.stalled_for > self.rejoin_after;
        if is_due {
            self.stalled_for = Duration::ZERO;
            self.rejoin_after = (2 * self.rejoin_after).min(LONGEST_REJOIN);
        }
        is_due
    }

    fn kafka_trouble(&self) -> Option<Trouble> {
        match self.watch.sight().kafka {
            Contact::NotYet => Some(Trouble::Starting),
            Contact::Lost => Some(Trouble::NoKafka),
            Contact::Made(ids, _) => {
                let missing = ids.missing().find(|topic| *topic != Topic::Replays);
                missing.map(|topic| Trouble::MissingTopic(self.kafka.topic(topic)))
            }
        }
    }

    fn stall(&self, owned: &Owned, can_commit: bool) -> Option<Trouble> {
        if let Some(since) = self.outside_since.filter(|since| since.elapsed() > STALL) {
            return Some(Trouble::Outside(since.elapsed().as_secs()));
        }
        let blind_since = self.watch.sight().blind_since;
        if let Some(since) = blind_since.filter(|since| since.elapsed() > STALL) {
            return Some(Trouble::NoLeader(since.elapsed().as_secs()));
        }
        let (partition, wait) = owned.longest_wait().filter(|(_, wait)| *wait > STALL)?;
        let cause = match &self.last_failure {
            Some((failure, at)) if at.elapsed() < wait => failure.clone(),
            _ if !can_commit => "no producer can start; see the log".to_owned(),
            _ if owned.is_restoring() => "it is being restored".to_owned(),
            _ => "its records do not arrive".to_owned(),
        };
        Some(Trouble::Stalled { partition, seconds: wait.as_secs(), cause })
    }
}
