//! Finds and damages a batch of records on a broker's disk. The broker serves the bytes as they are.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Where some fields are in a batch's header. The checksum covers none of the first three.
pub(crate) const OFFSET_AT: usize = 0;
pub(crate) const LENGTH_AT: usize = 8;
pub(crate) const MAGIC_AT: usize = 16;
const LAST_OFFSET_DELTA_AT: usize = 23;
const HEADER_BYTES: usize = 61;

/// One replica of a partition.
pub(crate) struct Log(PathBuf);

pub(crate) struct Batch {
    pub offsets: Range<i64>,
    pub length: usize,
    segment: PathBuf,
    position: usize,
}

impl Log {
    pub(crate) fn of(cluster_dir: &Path, node: usize, topic: &str, partition: i32) -> Self {
        Self(cluster_dir.join(format!("node-{node}/data/{topic}-{partition}")))
    }

    pub(crate) fn delete(self) {
        fs::remove_dir_all(self.0).unwrap();
    }

    pub(crate) fn batch_with(&self, offset: i64) -> Batch {
        let segments =
            files_under(&self.0).into_iter().filter(|file| file.extension().is_some_and(|it| it == "log"));
        let found = segments.rev().flat_map(batches).find(|batch| batch.offsets.contains(&offset));
        found.unwrap_or_else(|| panic!("{} has no offset {offset}", self.0.display()))
    }
}

fn batches(segment: PathBuf) -> Vec<Batch> {
    let (bytes, mut position, mut found) = (fs::read(&segment).unwrap(), 0, Vec::new());
    while let Some(header) = bytes.get(position..position + HEADER_BYTES) {
        let number = |at: usize| i32::from_be_bytes(*header[at..].first_chunk().unwrap());
        let first = i64::from_be_bytes(*header.first_chunk().unwrap());
        let offsets = first..first + i64::from(number(LAST_OFFSET_DELTA_AT)) + 1;
        let length = LENGTH_AT + 4 + number(LENGTH_AT) as usize;
        found.push(Batch { offsets, length, segment: segment.clone(), position });
        position += length;
    }
    found
}

impl Batch {
    /// Flips the bits of `mask` in one byte. Doing it again mends the batch.
    pub(crate) fn flip(&self, at: usize, mask: u8) {
        let file = File::options().read(true).write(true).open(&self.segment).unwrap();
        let (mut byte, at) = ([0], (self.position + at) as u64);
        file.read_exact_at(&mut byte, at).unwrap();
        file.write_all_at(&[byte[0] ^ mask], at).unwrap();
    }

    /// Removes it and all that follows. The broker must be down.
    pub(crate) fn cut_off(&self) {
        File::options().write(true).open(&self.segment).unwrap().set_len(self.position as u64).unwrap();
    }

    pub(crate) fn flip_last_byte(&self) {
        self.flip(self.length - 1, 1);
    }

    /// Where `text` is in the batch, which must not be compressed.
    pub(crate) fn find(&self, text: &str) -> usize {
        let bytes = &fs::read(&self.segment).unwrap()[self.position..][..self.length];
        bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap()
    }
}

/// In order of their paths.
pub(crate) fn files_under(path: &Path) -> Vec<PathBuf> {
    if !path.is_dir() {
        return vec![path.to_owned()];
    }
    let mut files: Vec<_> =
        fs::read_dir(path).unwrap().flat_map(|entry| files_under(&entry.unwrap().path())).collect();
    files.sort();
    files
}
