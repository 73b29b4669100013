//! How entities and identities are stored, in the changelog and in the local store.
//!
//! `changelog` has the keys and versions of records, and `encoding` has the bytes of their values.

pub(crate) mod carry;
pub(crate) mod changelog;
pub(crate) mod encoding;
pub(crate) mod fuzzing;
