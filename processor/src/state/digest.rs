//! One number for all of a partition's records, whatever their order.
//!
//! Each progress record carries it. A record that is lost, stale, altered or foreign, in the changelog or in
//! a local store, gives another digest.

use std::cell::RefCell;

use foldhash::HashMap;
use hookfold_fold::{Change, Committed, Undecodable};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::input::raw_record::RawRecord;

/// The wrapping sum of each record's XXH3. It is stored, so its making never changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Digest(u64);

impl Digest {
    /// A tombstone counts for nothing.
    pub(crate) fn of(key: &[u8], value: Option<&[u8]>) -> Self {
        Self(value.map_or(0, |value| xxh3_64_with_seed(value, xxh3_64(key))))
    }

    /// A retry has the same body, so the time of receipt counts too.
    pub(crate) fn of_raw(record: &RawRecord) -> Self {
        let received_at = record.delivery().map_or(0, |delivery| delivery.received_at.0);
        Self::of(&received_at.to_be_bytes(), Some(record.body()))
    }

    /// Stands for a key where the keys themselves would take too much memory.
    pub(crate) fn of_key(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self(self.0.wrapping_add(other.0))
    }

    fn minus(self, other: Self) -> Self {
        Self(self.0.wrapping_sub(other.0))
    }
}

/// Stands between a batch and the store, and notes what the batch read. Following the digest through the
/// batch's changes then needs no second read.
pub(crate) struct Tally<'a, C> {
    store: &'a C,
    read: RefCell<HashMap<Digest, Digest>>,
}

impl<'a, C: Committed> Tally<'a, C> {
    pub(crate) fn new(store: &'a C) -> Self {
        Self { store, read: RefCell::default() }
    }

    /// What `digest` becomes once the changes, which have distinct keys, are in the store.
    pub(crate) fn after(&self, mut digest: Digest, changes: &[Change]) -> Result<Digest, C::Error> {
        for (key, value) in changes {
            let noted = self.read.borrow().get(&Digest::of_key(key)).copied();
            let old = match noted {
                Some(old) => old,
                None => self.store.get(key, |old| Ok(Digest::of(key, Some(old))))?.unwrap_or_default(),
            };
            digest = digest.minus(old).plus(Digest::of(key, value.as_deref()));
        }
        Ok(digest)
    }
}

impl<C: Committed> Committed for Tally<'_, C> {
    type Error = C::Error;

    fn get<T>(
        &self,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T, Undecodable>,
    ) -> Result<Option<T>, C::Error> {
        let mut digest = Digest::default();
        let found = self.store.get(key, |value| {
            digest = Digest::of(key, Some(value));
            read(value)
        })?;
        self.read.borrow_mut().insert(Digest::of_key(key), digest);
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_of_a_record_never_changes() {
        assert_eq!(Digest::of(b"edivit:a", Some(b"\x02value")), Digest(10_317_854_950_054_374_546));
        assert_eq!(Digest::of(b"edivit:a", None), Digest::default());
    }
}
