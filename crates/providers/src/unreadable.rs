//! The error of every reader of bodies.

use hookfold_schemas::Reason;

/// Why a signed body is a dead letter. The message names the field, and quotes no personal detail.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {message}")]
pub struct Unreadable {
    pub reason: Reason,
    pub message: String,
    /// The path of the field at fault, such as `data.items[2].sku`. `None` if no single field is at fault.
    pub field: Option<String>,
}

impl Unreadable {
    /// An error for which no single field is at fault.
    pub fn new(reason: Reason, message: impl ToString) -> Self {
        Self { reason, message: message.to_string(), field: None }
    }

    /// An error in one field. The message is the field's path, followed by `problem`.
    pub fn in_field(reason: Reason, field: impl ToString, problem: &str) -> Self {
        let field = field.to_string();
        Self { reason, message: format!("`{field}` {problem}"), field: Some(field) }
    }
}
