//! What the deliveries of one event have said, as a short digest of each leaf.
//!
//! A state cannot answer that, since later events overwrite its fields. Digests are enough to tell whether a repeat
//! says less, more or something else, and they cost five to eight bytes each.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::merge::fields::{FieldTree, Leaf, Path};
use crate::storage::encoding::{DecodeError, Stored, take, write_bytes};

/// Each leaf's key as a varint, then its digest. A remark's key is odd, is made from its content, and has no digest.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct FieldHashes(Vec<u8>);

/// A statement, ready for look-ups.
#[derive(Default)]
pub(crate) struct HashIndex(BTreeMap<u64, LeafHash>);

type LeafHash = [u8; 4];

#[derive(Clone, Copy)]
pub(crate) enum Spelling {
    Exact,
    /// The text `7.0` counts as `7`. Release 0.1.0 kept such a number as it was sent.
    Loose,
}

/// The paths at which a delivery differs from what was said before.
#[derive(Default)]
pub(crate) struct Differences {
    pub added: Vec<String>,
    pub contradicted: Vec<String>,
}

impl FieldHashes {
    pub(crate) fn of(fields: &impl FieldTree, spelling: Spelling) -> Self {
        let mut hashes = Self(Vec::with_capacity(256));
        fields.visit(&Path::root(""), &mut |path, leaf| hashes.push(hash(path, leaf, spelling)));
        hashes
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn push(&mut self, (key, hash): (u64, LeafHash)) {
        key.write(&mut self.0);
        if !is_marker(key) {
            self.0.extend_from_slice(&hash);
        }
    }

    pub(crate) fn index(&self) -> Result<HashIndex, DecodeError> {
        let (mut index, mut rest) = (HashIndex::default(), &self.0[..]);
        while !rest.is_empty() {
            let key = take(&mut rest)?;
            index.0.insert(key, if is_marker(key) { LeafHash::default() } else { take(&mut rest)? });
        }
        Ok(index)
    }
}

impl HashIndex {
    /// Adds the new leaves of `fields`. A leaf is no contradiction if `other_reading` agrees with what is known.
    pub(crate) fn add(
        &mut self,
        name: &'static str,
        fields: &impl FieldTree,
        spelling: Spelling,
        other_reading: &Self,
    ) -> Differences {
        let mut differences = Differences::default();
        fields.visit(&Path::root(name), &mut |path, leaf| {
            let (key, hash) = hash(path, leaf, spelling);
            match self.0.get(&key) {
                None => {
                    self.0.insert(key, hash);
                    differences.added.push(path.to_string());
                }
                Some(known) if *known == hash || other_reading.0.get(&key) == Some(known) => {}
                Some(_) => differences.contradicted.push(path.to_string()),
            }
        });
        differences
    }

    /// Whether any leaf of `fields` is known, with whatever value.
    pub(crate) fn has_any(&self, name: &'static str, fields: &impl FieldTree) -> bool {
        let mut is_known = false;
        fields.visit(&Path::root(name), &mut |path, leaf| {
            is_known |= self.0.contains_key(&hash(path, leaf, Spelling::Exact).0);
        });
        is_known
    }

    pub(crate) fn into_hashes(self) -> FieldHashes {
        let mut hashes = FieldHashes::default();
        self.0.into_iter().for_each(|leaf| hashes.push(leaf));
        hashes
    }
}

fn is_marker(key: u64) -> bool {
    key & 1 == 1
}

fn hash(path: &Path, leaf: Leaf, spelling: Spelling) -> (u64, LeafHash) {
    let of = |bytes| (xxh3_64(bytes) as u32).to_le_bytes();
    match (leaf, spelling) {
        (Leaf::Value(bytes), Spelling::Exact) => (path.key << 1, of(bytes)),
        (Leaf::Value(bytes), Spelling::Loose) => (path.key << 1, of(without_zero_fraction(bytes))),
        (Leaf::Marker(bytes), _) => (xxh3_64_with_seed(bytes, path.key) >> 36 | 1, LeafHash::default()),
    }
}

fn without_zero_fraction(text: &[u8]) -> &[u8] {
    let (whole, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let is_zero = rest.strip_prefix(b".").is_some_and(|fraction| fraction.iter().all(|digit| *digit == b'0'));
    if is_zero { whole } else { text }
}

impl Stored for FieldHashes {
    fn write(&self, out: &mut Vec<u8>) {
        write_bytes(&self.0, out);
    }

    fn read(input: &mut &[u8]) -> Result<Self, DecodeError> {
        take(input).map(|bytes: &[u8]| Self(bytes.to_vec()))
    }
}
