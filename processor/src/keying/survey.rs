//! Looks through the changelog for sources that have no notes. That can take minutes, so it has a thread of its own.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use hookfold_kafka::{ScanError, Settings};
use hookfold_providers::SourceConfig;

use super::changes::{KeyingChanges, StateScan};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// `Err` says why the changelog cannot be read, and the remedy.
type SurveyResult = Result<KeyingChanges, String>;

/// Dropping its last clone cancels it.
#[derive(Clone)]
pub(super) struct Survey(Arc<OnceLock<SurveyResult>>);

impl Survey {
    pub(super) fn start(kafka: &Settings, sources: Vec<(String, SourceConfig)>) -> Self {
        let outcome = Arc::new(OnceLock::new());
        let kafka = kafka.clone();
        let wanted = Arc::downgrade(&outcome);
        let thread = std::thread::Builder::new().name("survey".into());
        thread.spawn(move || run(&kafka, sources, &wanted)).expect("a thread can be started");
        Self(outcome)
    }

    pub(super) fn finished(found: KeyingChanges) -> Self {
        Self(Arc::new(Ok(found).into()))
    }

    /// `None` while it is under way.
    pub(super) fn outcome(&self) -> Option<&SurveyResult> {
        self.0.get()
    }
}

fn run(kafka: &Settings, sources: Vec<(String, SourceConfig)>, wanted: &Weak<OnceLock<SurveyResult>>) {
    let names = sources.iter().map(|(name, _)| &**name).collect::<Vec<_>>().join(", ");
    let mut scan = StateScan::new(sources);
    let outcome = loop {
        let Err(error) = scan.resume(kafka, || wanted.strong_count() == 0) else {
            break Ok(scan.found);
        };
        tracing::warn!(sources = names, %error, "cannot look through the changelog for new sources");
        // Whatever else keeps the changelog from being read keeps every restore waiting too.
        if matches!(error, ScanError::Damaged(_) | ScanError::DamagedSomewhere(_)) {
            break Err(format!("{error}; once that is mended, send the processor SIGHUP"));
        }
        std::thread::sleep(RETRY_PAUSE);
    };
    if let Some(slot) = wanted.upgrade()
        && slot.get_or_init(|| outcome).is_ok()
    {
        tracing::info!(sources = names, "looked through the changelog for new sources");
    }
}
