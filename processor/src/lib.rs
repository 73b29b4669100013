//! Raw topic in; events, states and dead letters out, exactly once.
//!
//! Start at `transaction_loop`. It drives the four steps: `input` reads raw records, `fold` decides what they
//! become, `commit` writes that to Kafka, and `state` keeps a copy of the changelog on disk. Beside them,
//! `definitions` keeps a changed definition from completing an order again, and `scrubber` removes what deleted
//! users leave behind.
//!
//! Internal to hookfold: this crate's items are not a stable interface.

mod commit;
mod control;
mod crash_points;
mod driver;
mod erasure;
mod error;
mod fold_context;
mod input;
mod keying;
mod local_store;
mod metrics;
mod repair;
mod restore;
mod settings;

use std::time::{Duration, Instant};

use hookfold_entities::Frames;

pub use control::Control;
use control::Trouble;
pub use error::Error;
use fold_context::FoldContext;
use hookfold_state::{StoreError, Unflushed};
pub use keying::Definitions;
pub use keying::changes::{KeyingChanges, keying_changes};
pub use keying::notes::KeyingError;
use local_store::cleanup::delete_set_aside_when_safe;
use local_store::directory::StateDir;
use local_store::recovery::open_store;
pub use settings::Settings;

/// A store that fails again this soon, on a disk that is not full, has a bad disk.
const REPEATED_FAILURE_WINDOW: Duration = Duration::from_secs(600);
const FULL_DISK_PAUSE: Duration = Duration::from_secs(1);

pub struct Processor {
    settings: Settings,
    state_dir: StateDir,
    definitions: Definitions,
}

impl Processor {
    /// Claims the state directory. It does not wait for Kafka.
    pub fn new(settings: Settings) -> Result<Self, Error> {
        metrics::METRICS.declare_sources(settings.catalogue.sources().map(|(name, _)| name));
        let definitions = Definitions::new(settings.catalogue.clone());
        Ok(Self { state_dir: StateDir::claim(&settings.state_dir)?, settings, definitions })
    }

    /// For replacing them while it runs.
    pub fn definitions(&self) -> Definitions {
        self.definitions.clone()
    }

    /// Blocks until `control` stops it. The topics must have been checked.
    pub fn run(
        &self,
        kafka: &hookfold_kafka::Settings,
        frames: Frames,
        control: &Control,
    ) -> Result<(), Error> {
        let unflushed = Unflushed::default();
        let mut failure = None;
        let mut failed_at: Option<Instant> = None;
        let mut _cleanup = None;
        while !control.is_stopping() {
            let opened =
                open_store(&self.state_dir, self.settings.store_memory, failure.as_ref(), &unflushed);
            _cleanup = delete_set_aside_when_safe(kafka, self.state_dir.set_aside());
            let fold_context = FoldContext::new(kafka, frames, self.settings.window, self.definitions());
            let ended = opened.map_err(Error::Store).and_then(|store| {
                driver::run(&self.settings, &self.state_dir, store, kafka, fold_context, control)
            });
            let Err(Error::Store(error)) = ended else { return ended };

            tracing::warn!(%error, "the local store failed; checking each partition, and wiping it only if it is damaged");
            let was_full = self.wait_for_space(&error, control);
            if !was_full
                && failed_at.replace(Instant::now()).is_some_and(|at| at.elapsed() < REPEATED_FAILURE_WINDOW)
            {
                return Err(Error::StateDir(self.settings.state_dir.clone(), error.to_string()));
            }
            control.report(Err(Trouble::CheckingStore));
            failure = Some(error);
        }
        Ok(())
    }

    /// Waits outside the group, so that other instances take the partitions. Says whether the disk was full.
    fn wait_for_space(&self, failure: &StoreError, control: &Control) -> bool {
        let is_full = || self.state_dir.probe_for_space().is_err_and(|error| error.is_disk_full());
        let was_full = failure.is_disk_full() || is_full();
        while was_full && !control.is_stopping() {
            control.report(Err(Trouble::DiskFull(self.settings.state_dir.display().to_string())));
            std::thread::sleep(FULL_DISK_PAUSE);
            if !is_full() {
                break;
            }
        }
        was_full
    }
}
