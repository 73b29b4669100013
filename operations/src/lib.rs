//! What an operator can ask of hookfold's topics: states, histories, dead letters, replays, rebuilds, checks
//! and audits.
//!
//! Each is a blocking function that returns values and reports its progress to a callback. Nothing here
//! prints or reads a configuration, so that any front end can call it.
//!
//! Internal to hookfold: this crate's items are not a stable interface.

mod audit;
mod check;
mod cluster;
mod copy;
mod dismiss;
mod error;
mod history;
mod letter_records;
mod letters;
mod marks;
mod mend;
mod preview;
mod progress;
mod quarantine;
mod rebuild;
mod replay;
mod saved_text;
mod sorter;
mod state;
mod verify;
mod writer;

pub use audit::{AuditScope, Audited, Fault, FaultKind, Unchecked, audit};
pub use check::{Check, Verdict, check_kafka, check_registry};
pub use cluster::Cluster;
pub use dismiss::{Dismissed, Revived, dismiss};
pub use error::Error;
pub use history::{Fate, Step, history};
pub use letter_records::{Dismissal, LetterNote, LetterRecord, LetterStatus, replay_command};
pub use letters::{Letter, LetterFilter, dead_letters, has_dead_letters, letter_body};
pub use mend::{plan_repair, plan_skip, record_notes};
pub use preview::{Sample, Trial, try_definition, try_source};
pub use progress::{OnProgress, Progress, Stage};
pub use quarantine::{Held, HeldFilter, HeldVerdict, quarantined};
pub use rebuild::{RebuildPlan, Rebuilt, rebuild};
pub use replay::{Decision, ReplayTotals, replay};
pub use saved_text::decode_saved_text;
pub use state::{State, StateDecoder, state};
pub use verify::{Capture, CaptureError, Diagnosis, diagnose};
