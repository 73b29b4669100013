//! The orders and users that a reference belongs to.

use std::collections::HashMap;

use hookfold_kafka::{Scan, Topic, key_of};
use hookfold_processor::processed_until;
use hookfold_schemas::{OrderStatus, Timestamp};
use rdkafka::message::BorrowedMessage;
use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::error::Result;
use crate::facts::{Fact, FactReader};
use crate::history::{TOPICS, Timeline};
use crate::progress::{OnProgress, each_record};

#[derive(Serialize, Deserialize)]
pub struct Found {
    pub key: String,
    /// Its latest revision in one line, with no personal detail. Null if it has no state.
    pub state: Option<String>,
    /// An order's.
    pub status: Option<OrderStatus>,
    pub conflict: bool,
    /// What became of its latest delivery.
    pub last_outcome: Option<String>,
    pub last_received_at: Option<Timestamp>,
}

impl Found {
    pub fn of(timeline: &Timeline, key: String) -> Self {
        let (revision, step) = (timeline.revisions.last(), timeline.steps.last());
        Self {
            key,
            state: revision.map(|revision| revision.summary.clone()),
            status: revision.and_then(|revision| revision.status),
            conflict: revision.is_some_and(|revision| revision.conflict),
            last_outcome: step.map(|step| step.describe()),
            last_received_at: step.and_then(|step| step.received_at),
        }
    }
}

/// Without an index: reads every topic whole for the first `limit` keys that `text` refers to, and then again for
/// what became of those.
pub fn find(cluster: &Cluster, text: &str, limit: usize, progress: OnProgress) -> Result<Vec<Found>> {
    let mut found = matching_keys(cluster, text, limit, progress)?;
    if found.is_empty() {
        return Ok(Vec::new());
    }
    let partitions = 0..cluster.kafka.partitions;
    let processed = partitions.map(|id| processed_until(&cluster.kafka, id));
    let processed = processed.collect::<std::result::Result<Vec<_>, _>>()?;
    let mut reader = FactReader::impersonal(cluster);
    each_of_every_topic(cluster, progress, |topic, record| {
        if let Some(facts) = found.get_mut(&*key_of(record)) {
            facts.extend(reader.read(topic, record, &mut |_| {})?);
        }
        Ok(())
    })?;
    let summarise = |(key, facts)| {
        Found::of(&Timeline::of(facts, |raw| raw.offset < processed[raw.partition as usize]), key)
    };
    let mut found: Vec<_> = found.into_iter().map(summarise).collect();
    found.sort_by(|a, b| (b.last_received_at, &b.key).cmp(&(a.last_received_at, &a.key)));
    Ok(found)
}

/// Each with room for its facts.
fn matching_keys(
    cluster: &Cluster,
    text: &str,
    limit: usize,
    progress: OnProgress,
) -> Result<HashMap<String, Vec<Fact>>> {
    let (mut keys, mut reader) = (HashMap::new(), FactReader::impersonal(cluster));
    let is_wanted = |reference: &str| reference == text || reference == text.trim();
    each_of_every_topic(cluster, progress, |topic, record| {
        let key = key_of(record);
        if keys.len() < limit && !keys.contains_key(&*key) {
            let mut is_found = is_wanted(&key);
            reader.read(topic, record, &mut |reference| is_found |= is_wanted(reference))?;
            keys.extend(is_found.then(|| (key.into_owned(), Vec::new())));
        }
        Ok(())
    })?;
    Ok(keys)
}

fn each_of_every_topic(
    cluster: &Cluster,
    progress: OnProgress,
    mut visit: impl FnMut(Topic, &BorrowedMessage) -> Result<()>,
) -> Result<()> {
    TOPICS.into_iter().try_for_each(|topic| {
        each_record(Scan::whole(&cluster.kafka, topic)?, topic, progress, |record| visit(topic, record))
    })
}
