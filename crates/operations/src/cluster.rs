//! The topics of one prefix, and the registry that their values may name.

use hookfold_kafka::{Probe, Registry, Settings, Topic, TopicIds};
use hookfold_providers::Catalogue;
use hookfold_state::scans;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset};

use crate::error::{Error, Result};
use crate::progress::{OnProgress, each_record};

/// A cluster that has answered, and whose raw topic has the configured number of partitions.
#[non_exhaustive]
pub struct Cluster {
    pub kafka: Settings,
    pub registry: Option<Registry>,
    /// The providers with which raw records are read.
    pub catalogue: Catalogue,
}

impl Cluster {
    pub fn connect(kafka: Settings, registry: Option<Registry>, catalogue: Catalogue) -> Result<Self> {
        let found = raw_partitions(&kafka)?;
        let expected = kafka.partitions;
        if found != expected {
            return Err(Error::PartitionCount { topic: kafka.topic(Topic::Raw), found, expected });
        }
        Ok(Self { kafka, registry, catalogue })
    }

    /// Returns Kafka's id of `raw`, which tells this system from another with the same prefix.
    pub fn raw_topic_id(&self) -> Result<Option<String>> {
        raw_topic_id(&self.kafka)
    }

    /// Visits the committed records of one key, reading only its partition.
    pub(crate) fn each_of_key(
        &self,
        (topic, start): (Topic, Offset),
        key: &str,
        progress: OnProgress,
        mut visit: impl FnMut(&BorrowedMessage) -> Result<()>,
    ) -> Result<()> {
        let key = key.as_bytes();
        let scan = scans::open(&self.kafka, topic, [(self.kafka.partition_of(key), start)])?;
        each_record(
            scan,
            topic,
            progress,
            |record| if record.key() == Some(key) { visit(record) } else { Ok(()) },
        )
    }
}

pub(crate) fn raw_topic_id(kafka: &Settings) -> Result<Option<String>> {
    let scan = scans::idle(kafka, kafka.consumer(&[]))?;
    Ok(TopicIds::fetch_of(scan.client(), kafka, &[Topic::Raw])?.text_of(Topic::Raw))
}

/// How many partitions the raw topic has, whatever is configured.
pub(crate) fn raw_partitions(kafka: &Settings) -> Result<i32> {
    Probe::new(kafka)?.partitions(Topic::Raw)?.ok_or_else(|| Error::NoTopic(kafka.topic(Topic::Raw)))
}
