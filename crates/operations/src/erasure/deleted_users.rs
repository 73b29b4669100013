//! The deleted users, whose bodies a replay or a rebuild must not write again.

use std::collections::HashSet;

use hookfold_kafka::{Decoder, Probe, Registry, Settings, Topic, key_of, read_delivery};
use hookfold_providers::{Catalogue, Normalised, Stub};
use hookfold_schemas::{EventType, RawPosition, UserState, entity_key};
use hookfold_state::scans;
use rdkafka::Message;
use rdkafka::message::BorrowedMessage;

use crate::digest::digest;
use crate::error::Result;
use crate::progress::{OnProgress, each_record};

/// Only a digest of each key is kept, so a million users take about 32 MiB.
#[derive(Default)]
pub(crate) struct DeletedUsers {
    deleted: HashSet<u128>,
    /// The users whom an operator erased. If a definition changes its keys, a provider's deletion gets the new key
    /// along with the user's other records. An operator's erasure keeps the old key, so it applies to every record
    /// that was stored under that key.
    by_operator: HashSet<u128>,
}

impl DeletedUsers {
    pub(crate) fn add_from_states(
        &mut self,
        kafka: &Settings,
        registry: Option<&Registry>,
        progress: OnProgress,
    ) -> Result<()> {
        each_deleted(kafka, registry, progress, |key, user| {
            self.add(key, user.revised_by == Stub::erasure_id(&user.source, &user.user_id).to_string());
            Ok(())
        })
    }

    /// Adds the user that this raw record deletes, if any.
    pub(crate) fn add_from_raw(&mut self, record: &BorrowedMessage, catalogue: &Catalogue) {
        if let Ok(delivery) = read_delivery(record)
            && catalogue.may_be_personal(&delivery)
            && let Ok(Some(Normalised { id, event, .. })) =
                catalogue.normalise(&delivery, RawPosition::default())
            && event.r#type == EventType::USER_DELETED
        {
            let is_by_operator = id == Stub::erasure_id(&event.source, &event.entity_id);
            self.add(&entity_key(&event.source, &event.entity_id), is_by_operator);
        }
    }

    pub(crate) fn add(&mut self, key: &str, is_by_operator: bool) {
        self.deleted.insert(digest(key));
        if is_by_operator {
            self.by_operator.insert(digest(key));
        }
    }

    pub(crate) fn contains(&self, key: &str) -> bool {
        has(&self.deleted, key)
    }

    /// Returns the stub that must replace the body of a raw record or dead letter, if its user is deleted. `key` is
    /// the key that today's definition gives the record.
    pub(crate) fn stub_for(
        &self,
        record: &BorrowedMessage,
        key: &str,
        catalogue: &Catalogue,
    ) -> Option<Stub> {
        let has_no_id = key.split_once(':').is_none_or(|(_, id)| id.is_empty());
        let by_own_key = if has_no_id { &self.deleted } else { &self.by_operator };
        if !self.contains(key) && !has(by_own_key, &key_of(record)) {
            return None;
        }
        let read = read_delivery(record).ok().and_then(|it| catalogue.read(&it, RawPosition::default()).ok());
        Stub::of(key, read.as_ref())
    }
}

fn has(digests: &HashSet<u128>, key: &str) -> bool {
    !digests.is_empty() && digests.contains(&digest(key))
}

/// Visits each revision that shows a user as deleted. It visits nothing if the topic is missing.
pub(crate) fn each_deleted(
    kafka: &Settings,
    registry: Option<&Registry>,
    progress: OnProgress,
    mut visit: impl FnMut(&str, UserState) -> Result<()>,
) -> Result<()> {
    let Some(partitions) = Probe::new(kafka)?.partitions(Topic::UserState)? else { return Ok(()) };
    let scan = scans::whole(&Settings { partitions, ..kafka.clone() }, Topic::UserState)?;
    let mut decoder = Decoder::<UserState>::new(registry.cloned());
    each_record(scan, Topic::UserState, progress, |record| {
        let user = record.payload().map(|value| decoder.decode(value)).transpose()?;
        user.filter(|user| user.deleted).map_or(Ok(()), |user| visit(&key_of(record), user))
    })
}
