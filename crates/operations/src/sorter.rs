//! Sorts any number of small items in bounded memory, by way of temporary files.
//!
//! The files have no names, so nothing is left behind however the process ends.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

/// This many items are sorted in memory, and then written to a file as one run.
const RUN_LENGTH: usize = 50_000;
/// This many runs of one length are merged into a longer run, which bounds the number of open files.
const MERGE_WIDTH: usize = 16;

pub(crate) struct Sorter<T> {
    run_length: usize,
    unsorted: Vec<T>,
    /// The runs at each level are `MERGE_WIDTH` times as long as those at the one before.
    levels: Vec<Vec<SortedRun<T>>>,
}

impl<T: Ord + Serialize + DeserializeOwned> Sorter<T> {
    pub(crate) fn new() -> Self {
        Self { run_length: RUN_LENGTH, unsorted: Vec::new(), levels: Vec::new() }
    }

    pub(crate) fn push(&mut self, item: T) -> Result<()> {
        self.unsorted.push(item);
        if self.unsorted.len() < self.run_length {
            return Ok(());
        }
        let mut runs = vec![SortedRun::in_memory(std::mem::take(&mut self.unsorted))];
        for level in 0.. {
            if level == self.levels.len() {
                self.levels.push(Vec::new());
            }
            self.levels[level].push(Sorted::merging(runs)?.into_file()?);
            if self.levels[level].len() < MERGE_WIDTH {
                break;
            }
            runs = std::mem::take(&mut self.levels[level]);
        }
        Ok(())
    }

    pub(crate) fn sorted(self) -> Result<Sorted<T>> {
        Sorted::merging(
            self.levels.into_iter().flatten().chain([SortedRun::in_memory(self.unsorted)]).collect(),
        )
    }
}

/// The items, least first.
pub(crate) struct Sorted<T> {
    runs: Vec<SortedRun<T>>,
    /// The next item of each run, with that run's index.
    heads: BinaryHeap<Reverse<(T, usize)>>,
}

impl<T: Ord + Serialize + DeserializeOwned> Sorted<T> {
    fn merging(runs: Vec<SortedRun<T>>) -> Result<Self> {
        let mut sorted = Self { runs, heads: BinaryHeap::new() };
        (0..sorted.runs.len()).try_for_each(|index| sorted.refill(index))?;
        Ok(sorted)
    }

    fn refill(&mut self, index: usize) -> Result<()> {
        let head = self.runs[index].next().map_err(Error::Scratch)?;
        self.heads.extend(head.map(|head| Reverse((head, index))));
        Ok(())
    }

    pub(crate) fn peek(&self) -> Option<&T> {
        self.heads.peek().map(|Reverse((item, _))| item)
    }

    pub(crate) fn next(&mut self) -> Result<Option<T>> {
        let Some(Reverse((item, index))) = self.heads.pop() else { return Ok(None) };
        self.refill(index)?;
        Ok(Some(item))
    }

    pub(crate) fn next_if(&mut self, is_wanted: impl FnOnce(&T) -> bool) -> Result<Option<T>> {
        if self.peek().is_some_and(is_wanted) { self.next() } else { Ok(None) }
    }

    fn into_file(mut self) -> Result<SortedRun<T>> {
        let mut writer = BufWriter::new(tempfile::tempfile().map_err(Error::Scratch)?);
        while let Some(item) = self.next()? {
            write_item(&mut writer, &item).map_err(Error::Scratch)?;
        }
        let mut file = writer.into_inner().map_err(|error| Error::Scratch(error.into_error()))?;
        file.rewind().map_err(Error::Scratch)?;
        Ok(SortedRun::File(BufReader::new(file)))
    }
}

/// Items that are in order.
enum SortedRun<T> {
    Memory(std::vec::IntoIter<T>),
    File(BufReader<File>),
}

impl<T: Ord + DeserializeOwned> SortedRun<T> {
    fn in_memory(mut items: Vec<T>) -> Self {
        items.sort();
        Self::Memory(items.into_iter())
    }

    fn next(&mut self) -> io::Result<Option<T>> {
        match self {
            Self::Memory(items) => Ok(items.next()),
            Self::File(reader) => read_item(reader),
        }
    }
}

fn write_item(writer: &mut impl Write, item: &impl Serialize) -> io::Result<()> {
    let bytes = postcard::to_stdvec(item).map_err(io::Error::other)?;
    writer.write_all(&(bytes.len() as u32).to_ne_bytes())?;
    writer.write_all(&bytes)
}

fn read_item<T: DeserializeOwned>(reader: &mut BufReader<File>) -> io::Result<Option<T>> {
    if reader.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut length = [0; 4];
    reader.read_exact(&mut length)?;
    let mut bytes = vec![0; u32::from_ne_bytes(length) as usize];
    reader.read_exact(&mut bytes)?;
    postcard::from_bytes(&bytes).map(Some).map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_items_is_sorted_with_few_in_memory_and_few_files() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [0, 1, 4, 64, 1023, 3001] {
            let mut items: Vec<_> = (0..count).map(|_| (rng.u8(..), "x".repeat(rng.usize(..9)))).collect();
            let mut sorter = Sorter { run_length: 4, ..Sorter::new() };
            for item in &items {
                sorter.push(item.clone()).unwrap();
                assert!(
                    sorter.unsorted.len() < 4 && sorter.levels.iter().flatten().count() < 3 * MERGE_WIDTH
                );
            }
            let mut sorted = sorter.sorted().unwrap();
            items.sort();
            assert_eq!(Vec::from_iter(std::iter::from_fn(|| sorted.next().unwrap())), items);
        }
    }
}
