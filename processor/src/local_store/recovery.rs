//! Opens the local store, and after a failure wipes only what is known to be damaged.

use std::panic::{AssertUnwindSafe, catch_unwind};

use hookfold_state::{Store, StoreError, Unflushed};

use crate::control::Control;
use crate::controller::NotReady;
use crate::local_store::directory::StateDir;
use crate::metrics::METRICS;

/// `failure` is the error with which the store was last closed.
pub(crate) fn open_store(
    state_dir: &StateDir,
    memory: usize,
    failure: Option<&StoreError>,
    unflushed: &Unflushed,
    control: &Control,
) -> Result<Store, StoreError> {
    let open = || Store::open(&state_dir.store(), memory);
    let opened = match failure {
        None => open(),
        Some(StoreError::Damaged { partition: None, cause }) => Err(StoreError::damaged(cause)),
        Some(failure) => {
            open().and_then(|store| wipe_damaged_partitions(&store, failure, control).map(|()| store))
        }
    };
    let store = match opened {
        Err(error @ StoreError::Damaged { .. }) => {
            tracing::warn!(
                %error,
                "the local store cannot be used; setting it aside, and wiping it once the changelog is known to be whole"
            );
            METRICS.store_wipes.inc();
            state_dir.set_store_aside().map_err(StoreError::Io)?;
            open()
        }
        opened => opened,
    };
    store?.with_unflushed(unflushed)
}

/// Reads every partition through, since a failed compaction does not say which partition it was working on.
fn wipe_damaged_partitions(store: &Store, failure: &StoreError, control: &Control) -> Result<(), StoreError> {
    for partition in store.partitions() {
        // A large store takes minutes, and a processor that is silent for so long is taken for stuck.
        control.report(NotReady::CheckingStore);
        // Damage to a filter or an index shows in a look-up, and not in a scan.
        let has_failed =
            matches!(failure, StoreError::Damaged { partition: Some(id), .. } if *id == partition);
        if has_failed || is_damaged(store, partition)? {
            tracing::warn!(
                partition,
                "a partition's local store is damaged; wiping it, to restore it from the changelog"
            );
            METRICS.store_wipes.inc();
            store.delete(partition)?;
        }
    }
    Ok(())
}

fn is_damaged(store: &Store, partition: i32) -> Result<bool, StoreError> {
    match catch_unwind(AssertUnwindSafe(|| store.verify(partition))) {
        Ok(Ok(())) => Ok(false),
        // fjall panics on some kinds of damage.
        Ok(Err(StoreError::Damaged { partition: Some(_), .. })) | Err(_) => Ok(true),
        Ok(Err(error)) => Err(error),
    }
}
