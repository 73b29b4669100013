//! Reads a topic without joining a group.
//!
//! Bytes that fail their checksum are never passed on, and never passed over unless an operator has recorded
//! a skip of them.

mod damage;
mod error;
mod log_reader;
mod range;
mod reader;

pub use damage::is_damage;
pub use error::ScanError;
pub use log_reader::LogReader;
pub use range::OffsetRange;
pub use reader::{Scan, SkipPolicy};
