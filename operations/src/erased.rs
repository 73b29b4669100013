//! The deleted users, whose bodies a replay or a rebuild must not write again.

use std::collections::HashSet;

use hookfold_kafka::{Decoder, Probe, Registry, Scan, Settings, Topic, key_of, read_delivery};
use hookfold_providers::{Catalogue, Stub};
use hookfold_schemas::{EventType, RawPosition, UserState};
use rdkafka::Message;
use rdkafka::message::BorrowedMessage;
use sha2::{Digest, Sha256};

use crate::error::Result;
use crate::progress::{OnProgress, each_record};

/// A digest of each key, so that a million take about 32 MiB.
#[derive(Default)]
pub(crate) struct Erased(HashSet<u128>);

impl Erased {
    pub(crate) fn add_from_states(
        &mut self,
        kafka: &Settings,
        registry: Option<&Registry>,
        progress: OnProgress,
    ) -> Result<()> {
        each_deleted(kafka, registry, progress, |key, _| {
            self.0.insert(digest(key));
            Ok(())
        })
    }

    /// Adds the user that this raw record deletes, if any, under its own key and under today's.
    pub(crate) fn add_from_raw(&mut self, record: &BorrowedMessage, catalogue: &Catalogue) {
        if let Ok(delivery) = read_delivery(record)
            && catalogue.may_be_of_user(&delivery)
            && let Ok(Some(read)) = catalogue.normalise(&delivery, RawPosition::default())
            && read.event.r#type == EventType::USER_DELETED
        {
            self.0.extend([digest(&key_of(record)), digest(&catalogue.entity_key(&delivery))]);
        }
    }

    pub(crate) fn contains(&self, key: &str) -> bool {
        !self.0.is_empty() && self.0.contains(&digest(key))
    }

    /// What must take the place of this raw record's or dead letter's body. `key` is the one that it has today.
    pub(crate) fn stub_for(
        &self,
        record: &BorrowedMessage,
        key: &str,
        catalogue: &Catalogue,
    ) -> Option<Stub> {
        if !self.contains(key) && !self.contains(&key_of(record)) {
            return None;
        }
        let read = read_delivery(record).ok().and_then(|it| catalogue.read(&it, RawPosition::default()).ok());
        Stub::of(key, read.as_ref())
    }
}

/// Visits each revision that shows a user as deleted. A topic that is gone has none.
pub(crate) fn each_deleted(
    kafka: &Settings,
    registry: Option<&Registry>,
    progress: OnProgress,
    mut visit: impl FnMut(&str, UserState) -> Result<()>,
) -> Result<()> {
    let Some(partitions) = Probe::new(kafka)?.partitions(Topic::UserState)? else { return Ok(()) };
    let scan = Scan::whole(&Settings { partitions, ..kafka.clone() }, Topic::UserState)?;
    let mut decoder = Decoder::<UserState>::new(registry.cloned());
    each_record(scan, Topic::UserState, progress, |record| {
        let user = record.payload().map(|value| decoder.decode(value)).transpose()?;
        user.filter(|user| user.deleted).map_or(Ok(()), |user| visit(&key_of(record), user))
    })
}

fn digest(key: &str) -> u128 {
    u128::from_ne_bytes(*Sha256::digest(key).first_chunk().expect("a digest has 32 bytes"))
}
