//! The local store: a cache of the changelog, with one fjall keyspace for each partition.
//!
//! Committed changes gather in memory, and reach disk as one sorted table together with their changelog offset. So,
//! outside a repair, the store is never ahead of the changelog. It needs no journal, and is mended by replay.

mod error;
pub(crate) mod purge;

use std::ops::Bound;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use fjall::compaction::Leveled;
use fjall::config::{
    BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy, PinningPolicy,
};
use fjall::{AbstractTree, Database, Keyspace, KeyspaceCreateOptions};
use foldhash::HashMap;

use crate::changelog::digest::Digest;
use crate::changelog::progress::Checkpoint;
pub use error::StoreError;
use hookfold_entities::State;
use hookfold_fold::{Change, CommittedState, DecodeError, stored_state};

/// This key sorts before every changelog key, and is not in the changelog.
const CHECKPOINT_KEY: &[u8] = b"\0checkpoint";
pub const TABLE_BYTES: u64 = 4 << 20;
/// What a buffered change costs beyond its bytes.
const ENTRY_OVERHEAD: usize = 80;

/// How far a scan went.
#[derive(Debug, PartialEq)]
pub enum ScanPosition {
    UpTo(Vec<u8>),
    ToTheEnd,
}

impl ScanPosition {
    pub fn last_key(self) -> Option<Vec<u8>> {
        match self {
            Self::UpTo(key) => Some(key),
            Self::ToTheEnd => None,
        }
    }
}

type Buffer = HashMap<Box<[u8]>, Option<Box<[u8]>>>;

/// Buffers that the disk refused. They outlive their store, since the changelog may have lost them meanwhile.
#[derive(Clone, Default)]
pub struct Unflushed(Arc<Mutex<Vec<RefusedBuffer>>>);

struct RefusedBuffer {
    partition: i32,
    buffer: Buffer,
    /// The buffer holds the changes from the first of these checkpoints to the second.
    on_disk: Option<Checkpoint>,
    checkpoint: Option<Checkpoint>,
}

impl Unflushed {
    fn buffers(&self) -> MutexGuard<'_, Vec<RefusedBuffer>> {
        self.0.lock().expect("no panic while locked")
    }
}

#[derive(Clone)]
pub struct Store {
    database: Database,
    /// The most that all partitions together may hold in memory.
    pub buffer_limit: usize,
    unflushed: Unflushed,
}

impl Store {
    pub fn open(path: &Path, memory: usize) -> Result<Self, StoreError> {
        let cache = memory / 2;
        let open = || Database::builder(path).cache_size(cache as u64).worker_threads(1).open();
        // fjall panics on some kinds of damage.
        let database =
            std::panic::catch_unwind(open).map_err(|_| StoreError::damaged("it cannot be opened"))??;
        let store = Self { database, buffer_limit: memory - cache, unflushed: Unflushed::default() };
        store.check_sequence()?;
        Ok(store)
    }

    /// Writes the buffers that an earlier opening could not, and leaves in `unflushed` any that this one cannot.
    pub fn with_unflushed(self, unflushed: &Unflushed) -> Result<Self, StoreError> {
        let store = Self { unflushed: unflushed.clone(), ..self };
        loop {
            let Some(id) = unflushed.buffers().last().map(|refused| refused.partition) else {
                return Ok(store);
            };
            let mut partition = store.partition(id)?;
            let refused = unflushed.buffers().pop().expect("nothing else uses the store yet");
            // If the partition's files have been wiped since, the buffer alone is no copy of anything.
            if partition.on_disk == refused.on_disk {
                partition.buffer = refused.buffer;
                refused.checkpoint.into_iter().for_each(|checkpoint| partition.advance(checkpoint));
                partition.flush()?;
            }
        }
    }

    /// fjall recovers its sequence number only if a journal file exists. Without it, what is written from
    /// now on would count as older than what is there, and a compaction would bring the old values back.
    fn check_sequence(&self) -> Result<(), StoreError> {
        for partition in self.partitions() {
            if self.keyspace(partition)?.tree.get_highest_seqno() >= Some(self.database.seqno()) {
                return Err(StoreError::damaged("its journal file is missing"));
            }
        }
        Ok(())
    }

    fn keyspace(&self, partition: i32) -> Result<Keyspace, StoreError> {
        Ok(self.database.keyspace(&partition.to_string(), keyspace_options)?)
    }

    pub fn partition(&self, partition: i32) -> Result<PartitionStore, StoreError> {
        let keyspace = self.keyspace(partition)?;
        let checkpoint = read_checkpoint(&keyspace).map_err(|error| error.in_partition(partition))?;
        Ok(PartitionStore {
            owner: self.clone(),
            partition,
            keyspace,
            checkpoint,
            on_disk: checkpoint,
            has_failed_to_flush: false,
            buffer: HashMap::default(),
            buffered_bytes: 0,
            dirty_since: None,
        })
    }

    pub fn partitions(&self) -> Vec<i32> {
        self.database.list_keyspace_names().iter().filter_map(|name| name.parse().ok()).collect()
    }

    pub fn delete(&self, partition: i32) -> Result<(), StoreError> {
        Ok(self.database.delete_keyspace(self.keyspace(partition)?)?)
    }

    /// It also fails if a compaction in the background has failed.
    pub fn size_on_disk(&self) -> Result<u64, StoreError> {
        self.database.persist(fjall::PersistMode::Buffer)?;
        Ok(self.database.disk_space()? - self.database.journal_disk_space()?)
    }
}

fn read_checkpoint(keyspace: &Keyspace) -> Result<Option<Checkpoint>, StoreError> {
    match keyspace.get(CHECKPOINT_KEY)?.map(|bytes| Checkpoint::decode(&bytes)).transpose() {
        // A checkpoint exists only locally, so wiping the partition and restoring it gives a sound one.
        Err(DecodeError::Malformed) => Err(StoreError::damaged("its checkpoint is malformed")),
        checkpoint => Ok(checkpoint?),
    }
}

fn keyspace_options() -> KeyspaceCreateOptions {
    // Most events are an entity's first, so most reads miss. Filters in memory answer those.
    KeyspaceCreateOptions::default()
        .filter_policy(FilterPolicy::all(FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(10.0))))
        .filter_block_pinning_policy(PinningPolicy::all(false))
        // A large store's indexes outgrow the cache. A look-up then reads one page of an index, not the whole of it.
        .index_block_partitioning_policy(PartitioningPolicy::all(true))
        .compaction_strategy(Arc::new(
            Leveled::default().with_l0_threshold(8).with_table_target_size(TABLE_BYTES),
        ))
}

pub struct PartitionStore {
    owner: Store,
    partition: i32,
    keyspace: Keyspace,
    buffer: Buffer,
    buffered_bytes: usize,
    checkpoint: Option<Checkpoint>,
    /// The checkpoint as of the last flush.
    on_disk: Option<Checkpoint>,
    dirty_since: Option<Instant>,
    has_failed_to_flush: bool,
}

impl Drop for PartitionStore {
    fn drop(&mut self) {
        if self.has_failed_to_flush {
            self.owner.unflushed.buffers().push(RefusedBuffer {
                partition: self.partition,
                buffer: std::mem::take(&mut self.buffer),
                on_disk: self.on_disk,
                checkpoint: self.checkpoint,
            });
        }
    }
}

impl PartitionStore {
    pub fn checkpoint(&self) -> Option<Checkpoint> {
        self.checkpoint
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }

    /// How long the oldest change has waited for the disk.
    pub fn dirty_for(&self) -> Duration {
        self.dirty_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub fn is_empty(&self) -> Result<bool, StoreError> {
        Ok(self.buffer.is_empty() && self.keyspace.is_empty().map_err(|error| self.failed(error))?)
    }

    pub fn approximate_len(&self) -> usize {
        self.keyspace.approximate_len()
    }

    /// Whether the buffer holds as much as a restore may use.
    pub fn is_half_full(&self) -> bool {
        self.buffered_bytes > self.owner.buffer_limit / 2
    }

    pub fn clear(&mut self) -> Result<(), StoreError> {
        self.owner.delete(self.partition)?;
        self.revert()
    }

    /// Forgets what has not been flushed.
    pub fn revert(&mut self) -> Result<(), StoreError> {
        *self = self.owner.partition(self.partition)?;
        Ok(())
    }

    /// The latest revision of the entity with this changelog key.
    pub fn state(&self, key: &[u8]) -> Result<Option<State>, StoreError> {
        Ok(self.get(key, |value| stored_state(key, value))?.flatten().map(|(_, state)| state))
    }

    /// Reads every record, so it also finds each block that fails its checksum.
    pub fn digest(&self) -> Result<Digest, StoreError> {
        let mut digest = Digest::default();
        self.scan(&[], |key, value| {
            if !self.buffer.contains_key(key) {
                digest = digest.plus(Digest::of(key, Some(value)));
            }
            Ok(true)
        })?;
        Ok(self.buffer.iter().fold(digest, |sum, (key, value)| sum.plus(Digest::of(key, value.as_deref()))))
    }

    /// Takes a change that Kafka has committed.
    pub fn put(&mut self, (key, value): Change) {
        let size = |value: &Option<Box<[u8]>>| value.as_ref().map_or(0, |value| value.len());
        let fixed = key.len() + ENTRY_OVERHEAD;
        self.buffered_bytes += fixed + size(&value);
        if let Some(replaced) = self.buffer.insert(key, value) {
            self.buffered_bytes -= fixed + size(&replaced);
        }
    }

    /// Records that every change up to `checkpoint` has been `put`.
    pub fn advance(&mut self, checkpoint: Checkpoint) {
        self.checkpoint = Some(checkpoint);
        self.dirty_since.get_or_insert_with(Instant::now);
    }

    /// Writes the buffer and the checkpoint to disk, all or nothing.
    pub fn flush(&mut self) -> Result<(), StoreError> {
        if self.buffer.is_empty() && self.dirty_since.is_none() {
            return Ok(());
        }
        let written = self.write_table();
        self.has_failed_to_flush = written.is_err();
        written.map_err(|error| self.failed(error))?;
        self.buffer = Buffer::default();
        self.buffered_bytes = 0;
        self.on_disk = self.checkpoint;
        self.dirty_since = None;
        Ok(())
    }

    fn write_table(&self) -> fjall::Result<()> {
        let mut changes: Vec<_> = self.buffer.iter().map(|(key, value)| (&**key, value.as_deref())).collect();
        changes.sort_unstable_by_key(|(key, _)| *key);
        let mut table = self.keyspace.start_ingestion()?;
        if let Some(checkpoint) = &self.checkpoint {
            table.write(CHECKPOINT_KEY, checkpoint.encode())?;
        }
        for (key, value) in changes {
            match value {
                Some(value) => table.write(key, value)?,
                None => table.write_tombstone(key)?,
            }
        }
        table.finish()
    }

    fn failed(&self, error: fjall::Error) -> StoreError {
        StoreError::from(error).in_partition(self.partition)
    }

    /// Passes the records on disk that follow `after` to `visit`, while it asks for more.
    pub fn scan(
        &self,
        after: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, StoreError>,
    ) -> Result<ScanPosition, StoreError> {
        let after = after.max(CHECKPOINT_KEY);
        for record in self.keyspace.range::<&[u8], _>((Bound::Excluded(after), Bound::Unbounded)) {
            let (key, value) = record.into_inner().map_err(|error| self.failed(error))?;
            if !visit(&key, &value)? {
                return Ok(ScanPosition::UpTo(key.to_vec()));
            }
        }
        Ok(ScanPosition::ToTheEnd)
    }
}

impl CommittedState for PartitionStore {
    type Error = StoreError;

    fn get<T>(
        &self,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T, DecodeError>,
    ) -> Result<Option<T>, StoreError> {
        Ok(match self.buffer.get(key) {
            Some(buffered) => buffered.as_deref().map(read).transpose()?,
            None => {
                let stored = self.keyspace.get(key).map_err(|error| self.failed(error))?;
                stored.as_deref().map(read).transpose()?
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::changelog::progress::Progress;

    fn checkpoint(offset: i64) -> Checkpoint {
        Checkpoint { progress: Progress { lineage: 7, ..Progress::default() }, offset }
    }

    fn change(key: &str, value: Option<&str>) -> Change {
        (key.as_bytes().into(), value.map(|value| value.as_bytes().into()))
    }

    fn get(store: &PartitionStore, key: &str) -> Option<String> {
        store.get(key.as_bytes(), |bytes| Ok(String::from_utf8_lossy(bytes).into_owned())).unwrap()
    }

    #[test]
    fn what_was_not_flushed_is_lost_together_with_its_checkpoint() {
        let dir = tempfile::tempdir().unwrap();
        {
            let store = Store::open(dir.path(), 1 << 20).unwrap();
            let mut partition = store.partition(3).unwrap();
            partition.put(change("ea", Some("first")));
            partition.put(change("eb", Some("first")));
            partition.advance(checkpoint(10));
            partition.flush().unwrap();
            partition.put(change("ea", Some("second")));
            partition.put(change("eb", None));
            partition.advance(checkpoint(20));
            assert_eq!((get(&partition, "ea").as_deref(), get(&partition, "eb")), (Some("second"), None));
        }
        let store = Store::open(dir.path(), 1 << 20).unwrap();
        let partition = store.partition(3).unwrap();
        assert_eq!(partition.checkpoint(), Some(checkpoint(10)));
        assert_eq!(
            [get(&partition, "ea"), get(&partition, "eb")],
            [Some("first".into()), Some("first".into())]
        );
    }

    #[test]
    fn a_local_store_of_format_1_holds_the_same_records() {
        let dir = tempfile::tempdir().unwrap();
        let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/samples/store-1.tar.gz");
        assert!(
            std::process::Command::new("tar")
                .args(["-xzf", archive])
                .current_dir(&dir)
                .status()
                .unwrap()
                .success()
        );
        let store = Store::open(&dir.path().join("store"), 1 << 20).unwrap();
        let partition = store.partition(0).unwrap();

        let mut lines = String::new();
        let mut note =
            |key: &[u8], value: &[u8]| lines += &format!("{} {}\n", hex::encode(key), hex::encode(value));
        partition
            .scan(&[], |key, value| {
                note(key, value);
                Ok(true)
            })
            .unwrap();
        let (records, progress) =
            include_str!("../../../fold/samples/changelog-1.hex").trim_end().rsplit_once("70 ").unwrap();
        assert_eq!(lines, records);
        assert_eq!(
            partition.checkpoint().unwrap().progress,
            Progress::decode(&hex::decode(progress).unwrap()).unwrap()
        );
    }

    #[test]
    fn a_store_that_has_lost_its_journal_file_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        {
            let mut partition = Store::open(dir.path(), 1 << 20).unwrap().partition(0).unwrap();
            for round in 0..5 {
                partition.put(change("ea", Some(&round.to_string())));
                partition.flush().unwrap();
            }
        }
        std::fs::remove_file(dir.path().join("0.jnl")).unwrap();
        assert!(matches!(Store::open(dir.path(), 1 << 20), Err(StoreError::Damaged { partition: None, .. })));
    }

    #[test]
    fn the_latest_flush_wins_across_compactions_and_openings() {
        let dir = tempfile::tempdir().unwrap();
        for opening in 0..3 {
            let store = Store::open(dir.path(), 1 << 20).unwrap();
            let mut partition = store.partition(0).unwrap();
            for round in opening * 12..opening * 12 + 12 {
                partition.put(change("ea", Some(&round.to_string())));
                partition.put(change("eb", (round % 2 == 0).then_some("even")));
                partition.advance(checkpoint(round));
                partition.flush().unwrap();
                assert_eq!(get(&partition, "ea"), Some(round.to_string()));
                assert_eq!(get(&partition, "eb").is_some(), round % 2 == 0);
            }
            if opening == 1 {
                partition.clear().unwrap();
                assert!(store.partition(0).unwrap().is_empty().unwrap());
            }
        }
    }
}
