//! A digest stands in for a key or a value where keeping the whole would take too much memory or disk.

use sha2::{Digest, Sha256};

pub(crate) fn digest(bytes: impl AsRef<[u8]>) -> u128 {
    u128::from_ne_bytes(*Sha256::digest(bytes).first_chunk().expect("a digest has 32 bytes"))
}
