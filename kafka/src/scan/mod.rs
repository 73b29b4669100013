//! Reads a topic without joining a group.
//!
//! Bytes that fail their checksum are never passed on, and never passed over unless an operator has recorded
//! a skip of them.

mod reader;
pub use reader::{Scan, ScanError};
