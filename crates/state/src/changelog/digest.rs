//! One number for all of a partition's records, whatever their order.
//!
//! Each progress record carries it. A record that is lost, stale, altered or foreign, in the changelog or in
//! a local store, gives another digest.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The wrapping sum of each record's XXH3 hash. It is stored, so the way in which it is computed never changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest(u64);

impl Digest {
    /// A tombstone counts for nothing.
    pub fn of(key: &[u8], value: Option<&[u8]>) -> Self {
        Self(value.map_or(0, |value| xxh3_64_with_seed(value, xxh3_64(key))))
    }

    /// Stands for a key where the keys themselves would take too much memory.
    pub fn of_key(key: &[u8]) -> Self {
        Self(xxh3_64(key))
    }

    pub fn plus(self, other: Self) -> Self {
        Self(self.0.wrapping_add(other.0))
    }

    pub fn minus(self, other: Self) -> Self {
        Self(self.0.wrapping_sub(other.0))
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
