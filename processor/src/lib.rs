//! Raw topic in; events, states and dead letters out, exactly once.
//!
//! `fold`, `entity` and `batch` decide what to write and do no I/O. `transaction_loop` commits it, `store`
//! caches the changelog on disk, and `restore` brings that cache up to date.
//!
//! Internal to hookfold: this crate's items are not a stable interface.

mod commit;
mod crash_points;
mod fold;
mod input;
mod metrics;
mod partition;
mod state;
mod transaction_loop;

use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hookfold_kafka::{ClientError, Frames};

pub use fold::records::{StoredState, Undecodable, stored_state};
use state::directory::StateDir;
pub use state::processed::processed_until;
use state::store::StoreError;

/// A store that fails again this soon after being wiped has a bad disk, not bad content.
const WIPE_INTERVAL: Duration = Duration::from_secs(600);

/// Longer than a transaction takes even when every step times out.
const STALL: Duration = Duration::from_secs(120);

#[derive(Debug, Clone)]
pub struct Settings {
    pub state_dir: PathBuf,
    /// How long an event's identity is remembered.
    pub window: Duration,
    /// The least time between batches, unless one fills.
    pub commit_interval: Duration,
    /// The local store's write buffer and block cache together.
    pub store_memory: usize,
    /// How many partitions are folded at once. 0 is one for each core.
    pub threads: usize,
    /// Sources whose metrics exist from the start.
    pub sources: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use the state directory {}: {}; give each processor a writable one of its own", .0.display(), .1)]
    StateDir(PathBuf, String),
    #[error("the local store failed: {0}")]
    Store(#[from] StoreError),
    #[error(transparent)]
    Client(#[from] ClientError),
    /// Going on could lose or double an event.
    #[error("{0}")]
    Unsafe(String),
}

/// Lets other threads stop a processor and ask after it.
pub struct Control {
    stopping: AtomicBool,
    /// With the time of the report, once the loop has begun.
    readiness: Mutex<(Result<(), &'static str>, Option<Instant>)>,
}

impl Default for Control {
    fn default() -> Self {
        Self { stopping: AtomicBool::new(false), readiness: Mutex::new((Err("starting"), None)) }
    }
}

impl Control {
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// `Err` says what the processor is waiting for.
    pub fn readiness(&self) -> Result<(), String> {
        self.liveness()?;
        Ok(self.readiness.lock().expect("no panic while locked").0?)
    }

    /// `Err` only for what a restart may mend.
    pub fn liveness(&self) -> Result<(), &'static str> {
        match self.readiness.lock().expect("no panic while locked").1 {
            Some(reported_at) if reported_at.elapsed() > STALL => Err("the transaction loop is stuck"),
            _ => Ok(()),
        }
    }

    fn report(&self, readiness: Result<(), &'static str>) {
        *self.readiness.lock().expect("no panic while locked") = (readiness, Some(Instant::now()));
        metrics::METRICS.ready.set(readiness.is_ok().into());
    }
}

pub struct Processor {
    settings: Settings,
    state_dir: StateDir,
}

impl Processor {
    /// Claims the state directory. It does not wait for Kafka.
    pub fn new(settings: Settings) -> Result<Self, Error> {
        metrics::METRICS.declare_sources(&settings.sources);
        Ok(Self { state_dir: StateDir::claim(&settings.state_dir)?, settings })
    }

    /// Blocks until `control` stops it. The topics must have been checked.
    pub fn run(
        &self,
        kafka: &hookfold_kafka::Settings,
        frames: Frames,
        control: &Control,
    ) -> Result<(), Error> {
        let mut wiped_at: Option<Instant> = None;
        loop {
            match transaction_loop::run(&self.settings, &self.state_dir, kafka, frames, control) {
                Err(Error::Store(error)) if wiped_at.is_none_or(|at| at.elapsed() > WIPE_INTERVAL) => {
                    tracing::warn!(%error, "the local store failed; wiping it, to restore it from the changelog");
                    control.report(Err("wiping the local store"));
                    metrics::METRICS.store_wipes.inc();
                    self.state_dir.wipe_store()?;
                    wiped_at = Some(Instant::now());
                }
                Err(Error::Store(error)) => {
                    return Err(Error::StateDir(self.settings.state_dir.clone(), error.to_string()));
                }
                Ok(()) if !control.is_stopping() => {}
                result => return result,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_that_waits_for_kafka_is_alive_and_a_silent_one_is_not() {
        let control = Control::default();
        control.report(Err("Kafka does not answer"));
        assert_eq!((control.liveness(), control.readiness()), (Ok(()), Err("Kafka does not answer".into())));

        *control.readiness.lock().unwrap() = (Ok(()), Some(Instant::now() - 2 * STALL));
        let stuck = Err("the transaction loop is stuck");
        assert_eq!((control.liveness(), control.readiness()), (stuck, stuck.map_err(String::from)));
    }
}
