//! Step 4: keep each partition's state. The changelog is the truth, and the local store a copy of it.
//!
//! - Outside a repair, the store takes only what Kafka has committed, so it is never ahead.
//! - A partition is worked on only after `restore` has proved four things: the topics are the ones that it
//!   was processed with, the store has the digest that its progress record names, the outputs end where that
//!   record says, and `raw` goes on from it.
//! - A store is deleted only if it is known to be damaged, or the changelog is known to hold its state.
//! - A store that fails the proof is restored afresh. If the topics fail it, the partition stops until they
//!   mend or an operator acts.

pub(crate) mod attempt;
pub(crate) mod outputs;
pub(crate) mod raw_start;
pub(crate) mod restorer;
