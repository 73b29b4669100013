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
mod definitions;
mod error;
mod fold;
mod health;
mod input;
mod metrics;
mod owned;
mod partition;
mod rule_book;
mod scrubber;
mod settings;
mod state;
mod transaction_loop;

use std::time::{Duration, Instant};

use hookfold_kafka::Frames;

pub use control::Control;
use control::Trouble;
pub use definitions::Definitions;
pub use definitions::changes::{KeyingChanges, keying_changes};
pub use definitions::notes::{KEYING_NOTE_PREFIX, NoteError};
pub use error::Error;
#[doc(hidden)]
pub use fold::fuzzing::fuzz_record;
pub use fold::letter::{CARRIED_HEADER, carried_header};
pub use fold::records::{StoredState, Undecodable, stored_state};
use rule_book::RuleBook;
pub use settings::Settings;
use state::directory::StateDir;
#[doc(hidden)]
pub use state::fuzzing::fuzz_progress;
pub use state::processed::{Processed, damaged_topics, processed, processed_by, processed_until};
pub use state::progress::Outcomes;
pub use state::snapshot::{Destination, Snapshot, SnapshotError};

/// A store that fails again this soon after being wiped has a bad disk, not bad content.
const WIPE_INTERVAL: Duration = Duration::from_secs(600);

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
        let mut wiped_at: Option<Instant> = None;
        loop {
            let rule_book = RuleBook::new(kafka, frames, self.settings.window, self.definitions());
            match transaction_loop::run(&self.settings, &self.state_dir, kafka, rule_book, control) {
                Err(Error::Store(error)) if wiped_at.is_none_or(|at| at.elapsed() > WIPE_INTERVAL) => {
                    tracing::warn!(%error, "the local store failed; wiping it, to restore it from the changelog");
                    control.report(Err(Trouble::Wiping));
                    metrics::METRICS.store_wipes.inc();
                    self.state_dir.wipe_store()?;
                    wiped_at = Some(Instant::now());
                }
                Err(Error::Store(error)) => {
                    return Err(Error::StateDir(self.settings.state_dir.clone(), error.to_string()));
                }
                result => return result,
            }
        }
    }
}
