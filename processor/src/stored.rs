//! The records of the changelog, which the local store holds too, byte for byte.
//!
//! | key | value |
//! |---|---|
//! | `e` + entity key | `Entity` |
//! | `i` + event id | `Identity` |
//! | `p` | `Progress` |
//!
//! A value is a version byte, then postcard, which has no field names. So any change to these types, or to
//! the states inside them, needs a new version and a reader for the old one. `samples/` holds version 1.

use hookfold_providers::EventId;
use hookfold_schemas::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::store::StoreError;

pub(crate) const VERSION: u8 = 1;
pub(crate) const ENTITY: u8 = b'e';
pub(crate) const IDENTITY: u8 = b'i';
pub(crate) const PROGRESS_KEY: &[u8] = b"p";

/// The last record of every transaction on a partition.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// Random, and chosen when the partition's first record is processed. It tells this changelog from
    /// another cluster's, or from an earlier topic of the same name.
    pub lineage: u64,
    /// How many partitions the topics had.
    pub partitions: i32,
    /// The raw offset to read next. Unlike the group's offset, this never expires.
    pub next_offset: i64,
    /// The latest time of receipt so far.
    pub clock: Timestamp,
    /// The clock when expired identities were last removed.
    pub swept_at: Timestamp,
}

pub(crate) fn entity_key(key: &str) -> Box<[u8]> {
    [&[ENTITY], key.as_bytes()].concat().into()
}

pub(crate) fn identity_key(id: EventId) -> Box<[u8]> {
    [&[IDENTITY], &id.0[..]].concat().into()
}

pub(crate) fn encode(value: &impl Serialize) -> Box<[u8]> {
    let mut bytes = Vec::with_capacity(1024);
    bytes.push(VERSION);
    postcard::to_io(value, &mut bytes).expect("a stored value is plain data");
    bytes.as_slice().into()
}

/// Reads a value, or as many of its first fields as `T` has.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    let payload = bytes.strip_prefix(&[VERSION]).ok_or(StoreError::Undecodable)?;
    postcard::from_bytes(payload).map_err(|_| StoreError::Undecodable)
}
