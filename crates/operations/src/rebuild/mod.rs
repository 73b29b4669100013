//! Moves to a new prefix, while the live one runs.
//!
//! A `run` fills the new prefix. Its `copier` copies raw there, after `seed` has carried the state over if that is
//! asked for, and its `folder` folds it. The `origin` note tells the next run where to `start`. `cutover` leads an operator
//! through the switch, once it can `compare` the two prefixes, and watches fulfilment's `readers`.

mod compare;
mod copied_record;
mod copier;
mod cutover;
mod dismissed_letters;
mod embedded_processor;
mod fulfilment;
mod new_letters;
mod origin;
mod run;
mod seed;
mod start;
mod workspace;

pub use compare::{Compared, FieldDifference, StateDifference};
pub use cutover::{CutOverPlan, CutOverStep, cut_over, go_back};
pub use new_letters::NewLetters;
pub use run::{RebuildPlan, Rebuilt, rebuild};
pub use start::Basis;
