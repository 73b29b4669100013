//! The fjall database that all partitions share.

use std::path::Path;
use std::sync::Arc;

use fjall::compaction::Leveled;
use fjall::config::{
    BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy, PinningPolicy,
};
use fjall::{AbstractTree, Database, Keyspace, KeyspaceCreateOptions};
use hookfold_fold::DecodeError;

use super::error::StoreError;
use super::unflushed::Unflushed;
use crate::changelog::progress::Checkpoint;

/// This key sorts before every changelog key, and is not in the changelog.
pub(super) const CHECKPOINT_KEY: &[u8] = b"\0checkpoint";
/// A keyspace that is never deleted, and holds nothing of value. See `delete_keyspace`.
const ANCHOR: &str = "anchor";
pub(super) const DRAFT_PREFIX: &str = "draft-";
pub const TABLE_BYTES: u64 = 4 << 20;

#[derive(Clone)]
pub struct Store {
    pub(super) database: Database,
    /// The most that all partitions together may hold in memory.
    pub buffer_limit: usize,
    pub(super) unflushed: Unflushed,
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
        store.delete_abandoned_drafts()?;
        Ok(store)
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

    pub(super) fn keyspace(&self, partition: i32) -> Result<Keyspace, StoreError> {
        Ok(self.keyspace_named(&partition.to_string())?)
    }

    pub(super) fn keyspace_named(&self, name: &str) -> fjall::Result<Keyspace> {
        self.database.keyspace(name, keyspace_options)
    }

    /// fjall recovers its sequence number from the keyspaces that are left, and uses a deleted keyspace's id again.
    /// After a restart, the deletion could then count as later than the making of a new keyspace, and remove that
    /// one too. A write to a keyspace that stays keeps the sequence number above the deletion.
    pub(super) fn delete_keyspace(&self, keyspace: Keyspace) -> fjall::Result<()> {
        let anchor = self.keyspace_named(ANCHOR)?;
        self.database.delete_keyspace(keyspace)?;
        let mut table = anchor.start_ingestion()?;
        table.write(ANCHOR, [])?;
        table.finish()
    }

    /// A crash leaves these behind.
    fn delete_abandoned_drafts(&self) -> fjall::Result<()> {
        let names = self.database.list_keyspace_names();
        let mut drafts = names.iter().filter(|name| name.starts_with(DRAFT_PREFIX));
        drafts.try_for_each(|name| self.delete_keyspace(self.keyspace_named(name)?))
    }

    /// Reads all of a partition's files, and so finds each block that fails its checksum.
    pub fn verify(&self, partition: i32) -> Result<(), StoreError> {
        let keyspace = self.keyspace(partition)?;
        let read = keyspace.iter().try_for_each(|record| record.into_inner().map(drop));
        read.map_err(|error| StoreError::from(error).in_partition(partition))
    }

    pub fn partitions(&self) -> Vec<i32> {
        self.database.list_keyspace_names().iter().filter_map(|name| name.parse().ok()).collect()
    }

    pub fn delete(&self, partition: i32) -> Result<(), StoreError> {
        Ok(self.delete_keyspace(self.keyspace(partition)?)?)
    }

    /// It also fails if a compaction in the background has failed.
    pub fn size_on_disk(&self) -> Result<u64, StoreError> {
        self.database.persist(fjall::PersistMode::Buffer)?;
        Ok(self.database.disk_space()? - self.database.journal_disk_space()?)
    }
}

pub(super) fn read_checkpoint(keyspace: &Keyspace) -> Result<Option<Checkpoint>, StoreError> {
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
