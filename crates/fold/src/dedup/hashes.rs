//! Remembers an event's values as a short hash of each leaf field.
//!
//! A state cannot say what an event's values were, since later events overwrite them. Hashes are enough to tell
//! whether a repeat omits, adds or contradicts a value, and they cost five to eight bytes each.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::merge::fields::{FieldTree, Leaf, Path};
use crate::storage::encoding::{DecodeError, Stored, take, write_bytes};

/// The stored form: for each leaf, its key as a varint and then its hash.
///
/// A value's key is even, and is made from its path. A marker's key is odd, is made from its path and its content,
/// and is followed by no hash.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct FieldHashes(Vec<u8>);

/// The same hashes, decoded so that they can be looked up by key.
#[derive(Default)]
pub(crate) struct HashIndex(BTreeMap<u64, LeafHash>);

type LeafHash = [u8; 4];

/// What a repeat is compared with.
pub(crate) struct Baseline {
    /// The values of the event's earlier deliveries.
    pub known: HashIndex,
    /// A second reading of the repeat. A value contradicts nothing if this reading agrees with `known`.
    pub other_reading: HashIndex,
    /// Applied to each of the repeat's values before it is hashed.
    pub normalise: fn(&[u8]) -> &[u8],
}

/// The paths at which a repeat differs from its baseline.
#[derive(Default)]
pub(crate) struct Differences {
    pub added: Vec<String>,
    pub contradicted: Vec<String>,
}

impl FieldHashes {
    pub(crate) fn of(fields: &impl FieldTree) -> Self {
        Self::normalised(fields, unchanged)
    }

    /// Applies `normalise` to each value before hashing it.
    pub(crate) fn normalised(fields: &impl FieldTree, normalise: impl Fn(&[u8]) -> &[u8]) -> Self {
        let mut hashes = Self(Vec::with_capacity(256));
        fields.visit(&Path::root(""), &mut |path, leaf| hashes.push(key_and_hash(path, leaf, &normalise)));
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
        let mut index = HashIndex::default();
        let mut rest = &self.0[..];
        while !rest.is_empty() {
            let key = take(&mut rest)?;
            index.0.insert(key, if is_marker(key) { LeafHash::default() } else { take(&mut rest)? });
        }
        Ok(index)
    }
}

impl Baseline {
    /// A baseline that values must match byte for byte.
    pub(crate) fn exact(hashes: &FieldHashes) -> Result<Self, DecodeError> {
        Ok(Self { known: hashes.index()?, other_reading: HashIndex::default(), normalise: unchanged })
    }

    /// Compares `fields` with the baseline, and adds their new leaves to it. Each reported path begins with `root`.
    pub(crate) fn add(&mut self, root: &'static str, fields: &impl FieldTree) -> Differences {
        let mut differences = Differences::default();
        fields.visit(&Path::root(root), &mut |path, leaf| {
            let (key, hash) = key_and_hash(path, leaf, self.normalise);
            match self.known.0.get(&key) {
                None => {
                    self.known.0.insert(key, hash);
                    differences.added.push(path.to_string());
                }
                Some(known) if *known == hash || self.other_reading.0.get(&key) == Some(known) => {}
                Some(_) => differences.contradicted.push(path.to_string()),
            }
        });
        differences
    }

    /// Whether any leaf of `fields` is known, with whatever value.
    pub(crate) fn has_any(&self, fields: &impl FieldTree) -> bool {
        let mut is_known = false;
        fields.visit(&Path::root(""), &mut |path, leaf| {
            let (key, _) = key_and_hash(path, leaf, unchanged);
            is_known |= self.known.0.contains_key(&key);
        });
        is_known
    }

    pub(crate) fn into_hashes(self) -> FieldHashes {
        let mut hashes = FieldHashes::default();
        self.known.0.into_iter().for_each(|leaf| hashes.push(leaf));
        hashes
    }
}

fn unchanged(value: &[u8]) -> &[u8] {
    value
}

fn is_marker(key: u64) -> bool {
    key & 1 == 1
}

fn key_and_hash(path: &Path, leaf: Leaf, normalise: impl Fn(&[u8]) -> &[u8]) -> (u64, LeafHash) {
    match leaf {
        Leaf::Value(bytes) => (path.key << 1, (xxh3_64(normalise(bytes)) as u32).to_le_bytes()),
        Leaf::Marker(bytes) => (xxh3_64_with_seed(bytes, path.key) >> 36 | 1, LeafHash::default()),
    }
}

impl Stored for FieldHashes {
    fn write(&self, out: &mut Vec<u8>) {
        write_bytes(&self.0, out);
    }

    fn read(input: &mut &[u8]) -> Result<Self, DecodeError> {
        take(input).map(|bytes: &[u8]| Self(bytes.to_vec()))
    }
}
