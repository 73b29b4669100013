//! Step 1: read raw records.

pub(crate) mod group;
pub(crate) mod lag;
pub(crate) mod raw_record;
