//! The dead letters that a batch produces, including those that a rebuild has carried over from another prefix.

use hookfold_providers::{Stub, Unreadable};
use hookfold_schemas::{DeadLetter, Delivery, Reason};

/// Marks a raw record that must become a dead letter again, even if it can be read today. The value is
/// `1 REASON MESSAGE`, where 1 is the format's version. No HTTP header can have this name.
pub const CARRIED_HEADER: &str = "hookfold:letter";
/// On a dead letter, the path of the field at fault. It is empty if no one field is at fault, and absent from the
/// letters that releases up to 0.2.0 wrote. A raw record with [`CARRIED_HEADER`] may have it too.
pub const FIELD_HEADER: &str = "hookfold:field";

#[derive(Debug, PartialEq)]
pub struct NewDeadLetter {
    pub why: DeadLetter,
    /// The value of [`FIELD_HEADER`].
    pub field: Option<String>,
    /// Replaces the body, if the letter's user has been deleted.
    pub stub: Option<Stub>,
}

/// The value of [`CARRIED_HEADER`].
pub fn carried_header(reason: Reason, message: &str) -> String {
    format!("1 {reason} {message}")
}

/// If the record has [`CARRIED_HEADER`], returns why it was a dead letter in the prefix that it came from.
pub(crate) fn carried(delivery: &Delivery) -> Option<Unreadable> {
    let text = str::from_utf8(delivery.header(CARRIED_HEADER)?).ok()?;
    let (reason, message) = text.strip_prefix("1 ")?.split_once(' ')?;
    let field = delivery.header(FIELD_HEADER).filter(|field| !field.is_empty());
    let field = field.map(|field| String::from_utf8_lossy(field).into_owned());
    Some(Unreadable { reason: reason.parse().ok()?, message: message.to_owned(), field })
}
