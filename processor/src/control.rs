//! Lets other threads stop a processor and ask after it. Ready means that it is making progress.

use std::mem::discriminant;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::metrics::METRICS;

/// Work that has waited this long is stalled.
pub(crate) const STALL: Duration = Duration::from_secs(15);
/// Longer than a transaction takes even when every step times out.
const STUCK: Duration = Duration::from_secs(120);

/// Why a processor is not ready.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum Trouble {
    #[error("starting")]
    Starting,
    #[error("stopping")]
    Stopping,
    #[error("checking the local store after a failure")]
    CheckingStore,
    #[error(
        "the disk of the state directory {0} is full; free some space there, and do not delete the store"
    )]
    DiskFull(String),
    #[error("Kafka does not answer")]
    NoKafka,
    #[error("the topic {0} has been deleted; see \"A partition is stopped\" in docs/runbook.md")]
    MissingTopic(String),
    #[error("joining the consumer group")]
    Joining,
    #[error("outside the consumer group for {0} s; check the group's coordinator and ACL")]
    Outside(u64),
    #[error("a leader of the raw topic has not answered for {0} s; check the way to every broker")]
    NoLeader(u64),
    #[error("waiting for the transaction coordinator")]
    NoProducer,
    #[error("restoring partitions from the changelog")]
    Restoring,
    #[error("partition {0} cannot be restored yet: {1}")]
    RestoreWaits(i32, String),
    /// Each stopped partition, with its cause, on a line of its own.
    #[error("{0}")]
    Stopped(String),
    #[error("partition {partition} has had input and no commit for {seconds} s; {cause}")]
    Stalled { partition: i32, seconds: u64, cause: String },
    #[error("the transaction loop has been waiting for {0} s, for Kafka or the disk")]
    Blocked(u64),
}

impl Trouble {
    /// Whether it is part of every start, stop or rebalance.
    fn is_routine(&self) -> bool {
        matches!(self, Self::Starting | Self::Stopping | Self::Joining | Self::NoProducer | Self::Restoring)
    }
}

#[derive(Clone, Default)]
pub struct Control(Arc<Shared>);

#[derive(Default)]
struct Shared {
    is_stopping: AtomicBool,
    status: Mutex<Status>,
}

struct Status {
    readiness: Result<(), Trouble>,
    /// `None` until the loop has begun.
    reported_at: Option<Instant>,
    /// It is apart from `readiness`, which gives only the most telling of several troubles.
    is_stalled: bool,
    /// The trouble that the log last spoke of, unless it has since said that all is well.
    logged: Option<Trouble>,
}

impl Default for Status {
    fn default() -> Self {
        Self { readiness: Err(Trouble::Starting), reported_at: None, is_stalled: false, logged: None }
    }
}

impl Status {
    fn silence(&self) -> Duration {
        self.reported_at.map_or(Duration::ZERO, |at| at.elapsed())
    }

    fn current(&self) -> Result<(), Trouble> {
        let silence = self.silence();
        if silence > STALL { Err(Trouble::Blocked(silence.as_secs())) } else { self.readiness.clone() }
    }
}

impl Control {
    pub fn stop(&self) {
        self.0.is_stopping.store(true, Ordering::Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.0.is_stopping.load(Ordering::Relaxed)
    }

    /// `Err` says what is wrong.
    pub fn readiness(&self) -> Result<(), String> {
        self.status().current().map_err(|trouble| trouble.to_string())
    }

    /// The cause and the remedy, if bad data in Kafka has stopped a partition.
    pub fn stoppage(&self) -> Option<String> {
        if let Err(Trouble::Stopped(cause)) = &self.status().readiness { Some(cause.clone()) } else { None }
    }

    /// `Err` only for what a restart may mend.
    pub fn liveness(&self) -> Result<(), &'static str> {
        if self.status().silence() > STUCK { Err("the transaction loop is stuck") } else { Ok(()) }
    }

    pub(crate) fn report(&self, readiness: Result<(), Trouble>) {
        let mut status = self.status();
        (status.readiness, status.reported_at) = (readiness, Some(Instant::now()));
        drop(status);
        self.publish();
    }

    pub(crate) fn set_stalled(&self, is_stalled: bool) {
        self.status().is_stalled = is_stalled;
    }

    /// Brings the gauges and the log up to date. Another thread calls it too, in case the loop is stuck.
    pub(crate) fn publish(&self) {
        let mut status = self.status();
        let readiness = status.current();
        METRICS.ready.set(readiness.is_ok().into());
        METRICS.stalled.set((status.is_stalled || status.silence() > STALL).into());
        match readiness {
            Ok(()) if status.logged.take().is_some() => tracing::info!("ready again"),
            Ok(()) => {}
            Err(trouble) if trouble.is_routine() => {}
            Err(trouble) if status.logged.as_ref().map(discriminant) == Some(discriminant(&trouble)) => {}
            Err(trouble) => {
                tracing::warn!("not ready: {}", trouble.to_string().lines().next().unwrap_or_default());
                status.logged = Some(trouble);
            }
        }
    }

    fn status(&self) -> MutexGuard<'_, Status> {
        self.0.status.lock().expect("no panic while locked")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_that_waits_for_kafka_is_alive_and_a_silent_one_is_first_not_ready_and_then_not_alive() {
        let control = Control::default();
        control.report(Err(Trouble::NoKafka));
        assert_eq!((control.liveness(), control.readiness()), (Ok(()), Err("Kafka does not answer".into())));

        control.report(Ok(()));
        control.status().reported_at = Some(Instant::now() - 2 * STALL);
        assert!(control.readiness().unwrap_err().contains("has been waiting for 30 s"));
        assert_eq!(control.liveness(), Ok(()));

        control.status().reported_at = Some(Instant::now() - 2 * STUCK);
        assert_eq!(control.liveness(), Err("the transaction loop is stuck"));
    }
}
