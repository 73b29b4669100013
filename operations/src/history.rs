//! Each delivery for one key, and what became of it.

use std::collections::{HashMap, VecDeque};

use hookfold_kafka::{Decoder, Topic, headers_of, position_of, read_delivery};
use hookfold_processor::processed_until;
use hookfold_providers::{Identified, Nothing, version_1};
use hookfold_schemas::{DeadLetter, Event, RawPosition, Timestamp};
use rdkafka::Message;
use serde::Serialize;

use crate::cluster::Cluster;
use crate::error::Result;
use crate::progress::OnProgress;
use crate::state::each_revision;

#[derive(Serialize)]
pub struct Step {
    pub raw: RawPosition,
    pub received_at: Option<Timestamp>,
    pub event_id: Option<String>,
    pub r#type: Option<String>,
    #[serde(flatten)]
    pub fate: Fate,
}

#[derive(Serialize, PartialEq)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum Fate {
    /// `revision` is null if the event changed nothing, or compaction has removed that revision.
    Event {
        revision: Option<i64>,
        state: Option<String>,
    },
    /// A repeat that says more than the first delivery makes a revision, but no event.
    Duplicate {
        of: RawPosition,
        #[serde(skip_serializing_if = "Option::is_none")]
        revision: Option<i64>,
        #[serde(skip_serializing_if = "Option::is_none")]
        state: Option<String>,
    },
    DeadLetter {
        reason: &'static str,
        message: String,
    },
    Ping,
    /// Of a type that its definition ignores.
    Ignored,
    Test,
    /// No processor has reached it yet.
    Pending,
}

impl Step {
    pub fn describe(&self) -> String {
        let kind = self.r#type.as_deref().unwrap_or("a delivery");
        match &self.fate {
            Fate::Event { state: Some(state), .. } => format!("event {kind} → {state}"),
            Fate::Event { state: None, .. } => format!("event {kind} → no revision"),
            Fate::Duplicate { of, state: None, .. } => format!("duplicate of raw {of}"),
            Fate::Duplicate { of, state: Some(state), .. } => {
                format!("duplicate of raw {of} that says more → {state}")
            }
            Fate::DeadLetter { reason, message } => format!("dead letter, {reason}: {message}"),
            Fate::Ping => "a provider's ping".to_owned(),
            Fate::Ignored => "ignored by its definition".to_owned(),
            Fate::Test => "a test delivery, kept out of the state".to_owned(),
            Fate::Pending => format!("{kind}, waiting for a processor"),
        }
    }
}

/// Oldest first. It is empty if nothing was delivered for `key`.
pub fn history(cluster: &Cluster, key: &str, progress: OnProgress) -> Result<Vec<Step>> {
    // First, so that whatever counts as processed is in the topics read below.
    let processed = processed_until(&cluster.kafka, cluster.kafka.partition_of(key.as_bytes()))?;
    let (mut events, mut decoder) = (HashMap::new(), Decoder::<Event>::new(cluster.registry.clone()));
    cluster.each_of_key(Topic::Events, key, progress, |record| {
        let event = decoder.decode(record.payload().unwrap_or_default())?;
        events.insert(event.raw, (event.event_id, event.r#type));
        Ok(())
    })?;
    let mut letters = HashMap::new();
    cluster.each_of_key(Topic::DeadLetter, key, progress, |record| {
        letters.extend(DeadLetter::read(headers_of(record)).map(|letter| (letter.raw, letter)));
        Ok(())
    })?;
    // Several events can share an id, so a revision is matched by its event's time of receipt too.
    let mut revisions: HashMap<_, VecDeque<_>> = HashMap::new();
    each_revision(cluster, key, progress, |state| {
        let (event_id, received_at) = state.cause();
        revisions
            .entry((event_id.to_owned(), received_at))
            .or_default()
            .push_back((state.revision(), state.summary()));
    })?;

    let (mut steps, mut firsts) = (Vec::new(), HashMap::new());
    cluster.each_of_key(Topic::Raw, key, progress, |record| {
        let (raw, delivery) = (position_of(record), read_delivery(record).ok());
        let read = delivery.as_ref().and_then(|delivery| cluster.catalogue.normalise(delivery, raw).ok());
        let identified = delivery.as_ref().and_then(|delivery| cluster.catalogue.identify(delivery));
        let (received_at, event) = (delivery.map(|delivery| delivery.received_at), events.remove(&raw));
        // What was written counts, however this release would read the body.
        let is_event = event.is_some();
        let (nothing, own_id) = match identified {
            Some(Identified::Nothing(nothing)) => (Some(nothing).filter(|_| !is_event), None),
            Some(Identified::Event(id)) => (None, Some(id.to_string())),
            None => (None, None),
        };
        let read = read.flatten().filter(|read| own_id.as_ref() == Some(&read.event.event_id));
        let (event_id, r#type) = event.or(read.map(|read| (read.event.event_id, read.event.r#type))).unzip();
        let event_id = event_id.or(own_id);
        // A retry of what the first release recorded is a duplicate, even where this one refuses the body.
        let first_release_id = || Some(version_1::read(&read_delivery(record).ok()?)?.id.to_string());
        let event_id = event_id.or_else(|| first_release_id().filter(|_| !letters.contains_key(&raw)));
        let mut take_revision = || {
            let cause = event_id.clone().zip(received_at);
            cause.and_then(|cause| revisions.get_mut(&cause)?.pop_front()).unzip()
        };
        let fate = match (letters.remove(&raw), firsts.get(&event_id)) {
            _ if raw.offset >= processed => Fate::Pending,
            (Some(letter), _) => Fate::DeadLetter { reason: letter.reason.as_str(), message: letter.message },
            _ if nothing == Some(Nothing::Ping) => Fate::Ping,
            _ if nothing == Some(Nothing::Ignored) => Fate::Ignored,
            _ if nothing == Some(Nothing::Test) => Fate::Test,
            (_, Some(first)) if !is_event => {
                let (revision, state) = take_revision();
                Fate::Duplicate { of: *first, revision, state }
            }
            // The first of its identity was an event, even if the events topic has since let it go.
            _ => {
                firsts.insert(event_id.clone(), raw);
                let (revision, state) = take_revision();
                Fate::Event { revision, state }
            }
        };
        steps.push(Step { raw, received_at, event_id, r#type, fate });
        Ok(())
    })?;
    Ok(steps)
}
