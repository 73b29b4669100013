//! What an operator can ask of hookfold's topics: states, histories, dead letters, replays, erasures,
//! rebuilds, checks and audits.
//!
//! Each is a blocking function that returns values and reports its progress to a callback. Nothing here
//! prints or reads a configuration, so that any front end can call it.
//!
//! Internal to hookfold: this crate's items are not a stable interface.

mod audit;
mod check;
mod cluster;
mod conflicts;
mod copy;
mod digest;
mod dismiss;
mod dismissals;
mod erase;
mod erased;
mod error;
mod facts;
mod fetch;
mod find;
mod history;
mod letter_records;
mod letters;
mod marks;
mod mend;
mod personal;
mod preview;
mod progress;
mod quarantine;
mod rebuild;
mod references;
mod replay;
mod retention;
mod saved_text;
mod shown;
mod sorter;
mod state;
mod verify;

pub use audit::{AuditScope, Audited, Fault, FaultKind, Unchecked, audit};
pub use check::{Check, Verdict, check_kafka, check_registry};
pub use cluster::Cluster;
pub use conflicts::{Conflict, ConflictKind, Difference, conflicts};
pub use dismiss::{Dismissed, dismiss};
pub use dismissals::Revived;
pub use erase::{Erasure, Recorded, erase, plan_erasure};
pub use error::Error;
pub use facts::{Content, Fact, FactReader, Heading, Revision};
pub use fetch::Fetcher;
pub use find::{Found, find};
pub use history::{Expiry, Fate, History, Step, Timeline, expiry, history};
pub use letter_records::{LetterRecord, LetterStatus, replay_command};
pub use letters::{Letter, LetterFilter, dead_letters, has_dead_letters, letter_body};
pub use mend::{plan_repair, plan_skip, record_requests};
pub use personal::{may_have_personal_details, state_without_personal_details};
pub use preview::{Sample, Trial, try_definition, try_source};
pub use progress::{OnProgress, Progress, Stage};
pub use quarantine::{Held, HeldFilter, HeldVerdict, quarantined};
pub use rebuild::{
    Basis, Compared, CutOverPlan, FieldDifference, NewLetters, News, RebuildPlan, Rebuilt, StateDifference,
    cut_over, go_back, rebuild,
};
pub use replay::{Decision, ReplayTotals, replay};
pub use retention::{ErasureTime, erasure_time, retention_used};
pub use saved_text::decode_saved_text;
pub use shown::{leaves, printable};
pub use state::{state, state_since, summary};
pub use verify::{Capture, CaptureError, Diagnosis, diagnose};
