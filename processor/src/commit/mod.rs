//! Step 3: write a batch to Kafka, all or nothing.
//!
//! - Every transaction sends its input offsets first. The broker refuses them from an instance that has lost
//!   its partitions, and that is the only fence.
//! - A producer is used again only after a commit that went without a hitch. Any other is replaced, whatever
//!   the error. Its successor aborts what it left open, and makes its late requests harmless.

pub(crate) mod lanes;
pub(crate) mod producer;
pub(crate) mod tracker;
pub(crate) mod transaction;
