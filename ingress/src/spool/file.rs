//! The spool's file: a redb table of entries by sequence number.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;

use redb::{Database, Error, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition};

use crate::SpoolSettings;
use crate::metrics::METRICS;

const ENTRIES: TableDefinition<u64, &[u8]> = TableDefinition::new("entries");
/// The entries' total size, kept so that opening a full spool need not read it all.
const SIZE: TableDefinition<(), u64> = TableDefinition::new("size");
/// Holds filler bytes for a moment, to test whether the disk has room.
const WRITE_TEST: TableDefinition<(), &[u8]> = TableDefinition::new("trial");
const CACHE_BYTES: usize = 8 << 20;
const MAX_READ_ENTRIES: usize = 2000;
const MAX_READ_BYTES: usize = 4 << 20;

pub(super) struct SpoolFile {
    database: Database,
    max_bytes: u64,
    bytes: u64,
    next_sequence: u64,
    /// Whether the file's free pages may hold webhooks that have been removed.
    has_removed_data: bool,
}

impl SpoolFile {
    pub(super) fn open(settings: &SpoolSettings) -> Result<Self, Error> {
        DirBuilder::new().recursive(true).mode(0o700).create(&settings.dir)?;
        let has_removed_data = settings.file().exists();
        let database = Database::builder().set_cache_size(CACHE_BYTES).create(settings.file())?;
        // A new file's name must be as durable as its content.
        File::open(&settings.dir)?.sync_all()?;
        let mut file =
            Self { database, max_bytes: settings.max_bytes, bytes: 0, next_sequence: 0, has_removed_data };
        file.next_sequence =
            file.write(|entries, _| Ok(entries.last()?.map_or(0, |(last, _)| last.value() + 1)))?;
        Ok(file)
    }

    /// The last entry may pass the cap, so that "has room" holds for a body of any size.
    pub(super) fn has_room(&self) -> bool {
        self.bytes < self.max_bytes
    }

    /// Appends while there is room, fsyncs, and returns how many entries were appended.
    pub(super) fn append(&mut self, new: &[Vec<u8>]) -> Result<usize, Error> {
        if new.is_empty() || !self.has_room() {
            return Ok(0);
        }
        let first = self.next_sequence;
        let max_bytes = self.max_bytes;
        let taken = self.write(|entries, bytes| {
            let mut taken = 0;
            while taken < new.len() && *bytes < max_bytes {
                entries.insert(first + taken as u64, new[taken].as_slice())?;
                *bytes += new[taken].len() as u64;
                taken += 1;
            }
            Ok(taken)
        })?;
        self.next_sequence += taken as u64;
        Ok(taken)
    }

    pub(super) fn remove(&mut self, sequences: &[u64]) -> Result<(), Error> {
        if sequences.is_empty() {
            return Ok(());
        }
        self.has_removed_data = true;
        self.write(|entries, bytes| {
            for sequence in sequences {
                *bytes -= entries.remove(sequence)?.map_or(0, |entry| entry.value().len() as u64);
            }
            Ok(())
        })
    }

    /// redb does not overwrite what it removes. So once the spool is empty, this replaces the file with a new one.
    fn create_replacement(&self, settings: &SpoolSettings) -> Result<Option<Self>, Error> {
        if !self.has_removed_data || !self.database.begin_read()?.open_table(ENTRIES)?.is_empty()? {
            return Ok(None);
        }
        let path = settings.file().with_extension("new");
        _ = fs::remove_file(&path);
        let database = Database::builder().set_cache_size(CACHE_BYTES).create(&path)?;
        let mut new = Self { database, has_removed_data: false, ..*self };
        new.write(|_, _| Ok(()))?;
        fs::rename(path, settings.file())?;
        Ok(Some(new))
    }

    /// Gets removed webhooks off the disk. The old file still works, so a failure to replace it is only logged.
    pub(super) fn purge_removed(&mut self, settings: &SpoolSettings) -> Result<(), Error> {
        match self.create_replacement(settings) {
            Ok(None) => {}
            Ok(Some(new)) => {
                *self = new;
                File::open(&settings.dir)?.sync_all()?;
            }
            Err(error) => {
                tracing::warn!(%error, "cannot replace the spool's file, which still holds drained webhooks")
            }
        }
        Ok(())
    }

    /// Writes this many bytes as an append would, and takes them out again.
    pub(super) fn test_write(&mut self, bytes: usize) -> Result<(), Error> {
        let filling = self.begin_write()?;
        filling.open_table(WRITE_TEST)?.insert((), vec![1; bytes].as_slice())?;
        filling.commit()?;
        let emptying = self.begin_write()?;
        emptying.delete_table(WRITE_TEST)?;
        Ok(emptying.commit()?)
    }

    /// Returns a bounded batch of entries, beginning at sequence number `from`.
    pub(super) fn read(&self, from: u64) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        let mut found = Vec::new();
        let mut bytes = 0;
        for entry in self.database.begin_read()?.open_table(ENTRIES)?.range(from..)?.take(MAX_READ_ENTRIES) {
            let (sequence, entry) = entry?;
            found.push((sequence.value(), entry.value().to_vec()));
            bytes += entry.value().len();
            if bytes >= MAX_READ_BYTES {
                break;
            }
        }
        Ok(found)
    }

    /// Without quick repair, redb checks the whole file after a crash. One damaged entry would then silently
    /// undo the last commit, or keep the file from opening at all.
    fn begin_write(&self) -> Result<redb::WriteTransaction, Error> {
        let mut transaction = self.database.begin_write()?;
        transaction.set_quick_repair(true);
        Ok(transaction)
    }

    /// Runs one durable transaction over the entries and their total size.
    fn write<T>(
        &mut self,
        change: impl FnOnce(&mut redb::Table<u64, &[u8]>, &mut u64) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let transaction = self.begin_write()?;
        let (result, records, bytes) = {
            let mut entries = transaction.open_table(ENTRIES)?;
            let mut size = transaction.open_table(SIZE)?;
            let mut bytes = size.get(())?.map_or(0, |bytes| bytes.value());
            let result = change(&mut entries, &mut bytes)?;
            size.insert((), bytes)?;
            (result, entries.len()?, bytes)
        };
        transaction.commit()?;
        self.bytes = bytes;
        METRICS.spool_records.set(records as i64);
        METRICS.spool_bytes.set(bytes as i64);
        Ok(result)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::spool::entry;

    fn settings(dir: &tempfile::TempDir, max_bytes: u64) -> SpoolSettings {
        SpoolSettings { dir: dir.path().to_owned(), max_bytes }
    }

    #[test]
    fn it_fills_to_its_cap_and_keeps_its_size_and_order_across_openings() {
        let dir = tempfile::tempdir().unwrap();
        let mut file = SpoolFile::open(&settings(&dir, 25)).unwrap();
        assert_eq!(file.append(&[vec![1; 10], vec![2; 10], vec![3; 10], vec![4; 10]]).unwrap(), 3);
        drop(file);

        let mut file = SpoolFile::open(&settings(&dir, 25)).unwrap();
        assert!(!file.has_room());
        file.remove(&[1, 1, 7]).unwrap();
        assert_eq!(file.append(&[vec![5; 10], vec![6; 10]]).unwrap(), 1);
        assert_eq!(file.read(0).unwrap(), [(0, vec![1; 10]), (2, vec![3; 10]), (3, vec![5; 10])]);
    }

    #[test]
    fn an_emptied_spool_keeps_no_trace_of_its_webhooks_and_stays_locked() {
        let dir = tempfile::tempdir().unwrap();
        let settings = settings(&dir, 1 << 20);
        let detail = b"mau.thu@example.com";
        let holds_detail = || fs::read(settings.file()).unwrap().windows(detail.len()).any(|it| it == detail);
        let mut file = SpoolFile::open(&settings).unwrap();
        file.append(&[detail.repeat(1000), vec![2]]).unwrap();
        file.remove(&[0]).unwrap();
        file.purge_removed(&settings).unwrap();
        assert_eq!(file.read(0).unwrap(), [(1, vec![2])]);

        file.remove(&[1]).unwrap();
        let obstacle = settings.file().with_extension("new");
        fs::create_dir(&obstacle).unwrap();
        file.purge_removed(&settings).unwrap();
        assert!(holds_detail());
        fs::remove_dir(obstacle).unwrap();
        file.purge_removed(&settings).unwrap();
        assert!(!holds_detail() && SpoolFile::open(&settings).is_err());
        file.append(&[vec![3]]).unwrap();
        drop(file);
        assert_eq!(SpoolFile::open(&settings).unwrap().read(0).unwrap(), [(2, vec![3])]);
    }

    #[test]
    fn two_ingresses_cannot_share_a_spool() {
        let dir = tempfile::tempdir().unwrap();
        let _first = SpoolFile::open(&settings(&dir, 1)).unwrap();
        assert!(SpoolFile::open(&settings(&dir, 1)).is_err());
    }

    /// The sample was left by an ingress that was killed while Kafka was down.
    #[test]
    fn a_spool_of_format_1_opens() {
        let dir = tempfile::tempdir().unwrap();
        let mut sample = Vec::new();
        flate2::read::GzDecoder::new(&include_bytes!("../../samples/spool-1.redb.gz")[..])
            .read_to_end(&mut sample)
            .unwrap();
        std::fs::write(dir.path().join("spool.redb"), sample).unwrap();

        let entries = SpoolFile::open(&settings(&dir, 1 << 20)).unwrap().read(0).unwrap();
        let read: Vec<_> = entries.iter().map(|(_, bytes)| entry::decode(bytes).unwrap()).collect();
        let [(gameso_key, gameso), (divit_key, divit)] = &read[..] else { panic!("two entries: {read:?}") };
        assert_eq!((*gameso_key, gameso.currency), ("gameso:sample-1", Some("THB")));
        assert_eq!((*divit_key, divit.provider), ("divit:sample-2", "divit"));
        assert!(divit.signed_at.is_some() && divit.body.starts_with(br#"{"event":{"eventId":2001"#));
    }
}
