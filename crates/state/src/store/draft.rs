//! Changes that are too many for memory, and must not reach a partition's files until they have been proved.

use fjall::Keyspace;

use super::database::{DRAFT_PREFIX, Store};
use super::unflushed::Buffer;

/// The first byte of each value says whether the rest is a value, or the key was deleted.
const IS_VALUE: u8 = 1;
const IS_TOMBSTONE: u8 = 0;

/// It is deleted when it is dropped.
pub(super) struct Draft {
    store: Store,
    keyspace: Keyspace,
}

impl Draft {
    pub(super) fn new(store: &Store) -> fjall::Result<Self> {
        let keyspace = store.keyspace_named(&format!("{DRAFT_PREFIX}{:016x}", fastrand::u64(..)))?;
        Ok(Self { store: store.clone(), keyspace })
    }

    pub(super) fn add(&self, buffer: &Buffer) -> fjall::Result<()> {
        let mut changes: Vec<_> = buffer.iter().collect();
        changes.sort_unstable_by_key(|(key, _)| *key);
        let mut table = self.keyspace.start_ingestion()?;
        for (key, value) in changes {
            let tag = if value.is_some() { IS_VALUE } else { IS_TOMBSTONE };
            table.write(&**key, [&[tag], value.as_deref().unwrap_or_default()].concat())?;
        }
        table.finish()
    }

    /// `None` if the draft does not change the key, and `Some(None)` if it deletes the key.
    pub(super) fn get(&self, key: &[u8]) -> fjall::Result<Option<Option<Vec<u8>>>> {
        Ok(self.keyspace.get(key)?.map(|tagged| untag(&tagged).map(<[u8]>::to_vec)))
    }

    /// Visits the changes in the order of their keys.
    pub(super) fn each(
        &self,
        mut visit: impl FnMut(&[u8], Option<&[u8]>) -> fjall::Result<()>,
    ) -> fjall::Result<()> {
        self.keyspace.iter().try_for_each(|record| {
            let (key, tagged) = record.into_inner()?;
            visit(&key, untag(&tagged))
        })
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // If this fails, the store's next opening deletes it.
        _ = self.store.delete_keyspace(self.keyspace.clone());
    }
}

fn untag(tagged: &[u8]) -> Option<&[u8]> {
    tagged.strip_prefix(&[IS_VALUE])
}
