//! The headers that hookfold adds when it copies a record, or makes a dead letter of it.

/// `PREFIX PARTITION:OFFSET` of the record that was copied.
pub(crate) const ORIGIN_HEADER: &str = "copy_of";
