//! The check that `fuzz/` makes of a spool's entries, whose format is private.

use super::entry::{decode, encode, likely_key};

/// Panics unless what is read from `bytes` can be written and read again unchanged.
pub fn fuzz_spool_entry(bytes: &[u8]) {
    let likely = likely_key(bytes);
    assert!(!likely.is_some_and(|key| key.contains(char::is_control)), "it would reach a log");
    if let Some((key, delivery)) = decode(bytes) {
        assert!(likely.is_none_or(|likely| likely == key));
        assert_eq!(decode(&encode(key, &delivery)), Some((key, delivery)));
    }
}
