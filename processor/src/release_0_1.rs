//! All that the processor needs only in order to take over from release 0.1.0.
//!
//! That release's progress records have no digest, and its states do not name their provider.

use hookfold_entities::{EntityKind, State};
use hookfold_kafka::Topic;
use hookfold_providers::{Catalogue, SourceConfig};
use hookfold_state::{Checkpoint, PartitionReader, PartitionStore, Progress, RestoreError, changelog_digest};

use crate::restore::outputs::{OutputDecoder, has_reached};

pub(crate) fn wrote_progress(progress: &Progress) -> bool {
    progress.digest.is_none()
}

/// Gives that release's progress record the fields that it lacks. The digest comes from the changelog itself, so it
/// proves only that a store matches the changelog. `has_every_order` must then show that the changelog is whole.
pub(crate) fn fill_in_progress(
    reader: &mut PartitionReader,
    latest: Checkpoint,
) -> Result<Progress, RestoreError> {
    Ok(Progress {
        digest: Some(changelog_digest(reader, latest)?),
        // It did not record whether it had deleted anyone.
        deleted_at: Some(latest.progress.clock),
        ..latest.progress
    })
}

/// Whether the store has every published revision of every order.
pub(crate) fn has_every_order(
    reader: &mut PartitionReader,
    decoder: &OutputDecoder,
    store: &PartitionStore,
) -> Result<bool, RestoreError> {
    let offsets = reader.await_transactions(Topic::OrderState)?;
    let mut has_all = true;
    reader.each(Topic::OrderState, offsets, |record| {
        if let Some((key, published)) = decoder.state(EntityKind::Order, record) {
            has_all &= has_reached(store, &key, &published)?;
        }
        Ok(())
    })?;
    Ok(has_all)
}

/// A source that is no longer configured is taken to be named after its provider.
pub(crate) fn fill_in_provider(state: &mut State, catalogue: &Catalogue) {
    if state.provider().is_empty() {
        let config = catalogue.get(state.source());
        state.set_provider(config.map_or(state.source(), |config| &config.provider.name).to_owned());
    }
}

/// A state that names no provider came from one of the built-in providers. This says whether the source lists any
/// of them as a former provider.
pub(crate) fn is_of_a_former_provider(state: &State, config: &SourceConfig) -> bool {
    state.provider().is_empty() && config.formerly.iter().any(|former| !former.is_defined())
}
