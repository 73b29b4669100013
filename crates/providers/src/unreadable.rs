//! The error of every reader of bodies.

use hookfold_schemas::Reason;

/// Why a signed body is a dead letter. The message names the field, and quotes no personal detail.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {message}")]
pub struct Unreadable {
    pub reason: Reason,
    pub message: String,
}
