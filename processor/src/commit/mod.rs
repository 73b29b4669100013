//! Step 3: write a batch to Kafka.

pub(crate) mod bulk;
pub(crate) mod lanes;
pub(crate) mod transaction;
