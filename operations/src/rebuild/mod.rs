//! Copies raw to a new prefix and folds it there. The live prefix is only read.

mod new_letters;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use hookfold_kafka::{Frames, Probe, Registry, Scan, Settings, Topic};
use hookfold_processor::{Control, Processor, processed_until};

use crate::cluster::{Cluster, raw_partitions};
use crate::copy::copy_raw;
use crate::dismissals::{Dismissals, Revived};
use crate::error::{Error, Result};
use crate::progress::{OnProgress, Stage};
pub use new_letters::NewLetters;
use new_letters::new_letters;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Leaving the group waits for Kafka without end, and stopping abruptly is safe.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

pub struct RebuildPlan {
    pub prefix: String,
    /// `None` is as many as the new topics have already, or else as the live settings say.
    pub partitions: Option<i32>,
    /// Where to keep the local store, in place of `processor`'s own. `None` is a temporary folder.
    pub state_dir: Option<PathBuf>,
    pub processor: hookfold_processor::Settings,
}

pub struct Rebuilt {
    /// The new prefix.
    pub kafka: Settings,
    /// Raw records copied by this run.
    pub copied: u64,
    /// Raw records in the new prefix, all of which are folded.
    pub folded: u64,
    /// `Err` if the live prefix's dismissals could not be read. Damage is a reason to rebuild, so that stops nothing.
    pub revived: std::result::Result<Vec<Revived>, Error>,
    /// Unless this is empty, past webhooks are missing from the new state.
    pub new_letters: Vec<NewLetters>,
}

/// Run again with the same plan, it resumes or catches up. Setting `stop` interrupts it.
pub fn rebuild(
    live: &Settings,
    registry: Option<&Registry>,
    plan: RebuildPlan,
    stop: &AtomicBool,
    progress: OnProgress,
) -> Result<Rebuilt> {
    if plan.prefix == live.prefix {
        return Err(Error::LivePrefix(plan.prefix));
    }
    // As many as it has, since partitions added by mistake are one reason to rebuild.
    let from = Settings { partitions: raw_partitions(live)?, ..live.clone() };
    let mut to = Settings { prefix: plan.prefix, ..live.clone() };
    let existing = Probe::new(&to)?.partitions(Topic::Raw)?;
    to.partitions = plan.partitions.or(existing).unwrap_or(to.partitions);
    Probe::new(&to)?.ensure(&Topic::ALL)?;
    let frames = registry.map_or(Ok(Frames::single_object()), |registry| registry.frames(&to))?;

    let scratch;
    let state_dir = match plan.state_dir {
        Some(dir) => dir,
        None => {
            scratch = tempfile::tempdir().map_err(Error::NoStateDir)?;
            scratch.path().to_owned()
        }
    };
    let catalogue = plan.processor.catalogue.clone();
    let processor = Processor::new(hookfold_processor::Settings { state_dir, ..plan.processor })?;
    // First, so that the copy holds each of them.
    let dismissals = Dismissals::read(&from, &catalogue, progress);
    let copied = copy_raw(&from, &to, &catalogue, stop, progress)?;
    let folded = fold(processor, &to, frames, stop, progress)?;
    let revived = match dismissals {
        Ok(dismissals) => Ok(dismissals.carry_to(&to, progress)?),
        Err(unread) => Err(unread),
    };
    let rebuilt = Cluster { kafka: to, registry: None, catalogue };
    let new_letters = new_letters(&from, &rebuilt, progress)?;
    Ok(Rebuilt { kafka: rebuilt.kafka, copied, folded, revived, new_letters })
}

/// Runs a processor until everything now in raw has been folded, and returns how much that is.
fn fold(
    processor: Processor,
    kafka: &Settings,
    frames: Frames,
    stop: &AtomicBool,
    progress: OnProgress,
) -> Result<u64> {
    let mut unfinished = Scan::whole(kafka, Topic::Raw)?.ends();
    let total = unfinished.iter().map(|(_, end)| *end as u64).sum();
    let running = Running::start(processor, kafka.clone(), frames);
    while !unfinished.is_empty() {
        running.run_for(POLL_INTERVAL)?;
        if stop.load(Ordering::Relaxed) {
            return Err(Error::Interrupted);
        }
        let mut remaining = 0;
        for (partition, end) in std::mem::take(&mut unfinished) {
            let behind = end - processed_until(kafka, partition)?;
            if behind > 0 {
                remaining += behind as u64;
                unfinished.push((partition, end));
            }
        }
        progress(Stage::Folding.with_remaining(remaining, total));
    }
    Ok(total)
}

/// A processor on a thread of its own, which stops when this is dropped.
struct Running {
    control: Arc<Control>,
    ended: mpsc::Receiver<Result<()>>,
}

impl Running {
    fn start(processor: Processor, kafka: Settings, frames: Frames) -> Self {
        let (control, (end, ended)) = (Arc::new(Control::default()), mpsc::channel());
        let shared = control.clone();
        std::thread::spawn(move || {
            end.send(processor.run(&kafka, frames, &shared).map_err(Error::from)).is_ok()
        });
        Self { control, ended }
    }

    /// Fails as soon as the processor does.
    fn run_for(&self, time: Duration) -> Result<()> {
        match self.ended.recv_timeout(time) {
            Err(RecvTimeoutError::Timeout) => Ok(()),
            Ok(Err(error)) => Err(error),
            Ok(Ok(())) | Err(RecvTimeoutError::Disconnected) => Err(Error::Interrupted),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.control.stop();
        _ = self.ended.recv_timeout(STOP_TIMEOUT);
    }
}
