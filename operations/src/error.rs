//! Why an operation failed. Each message names the cause, and the remedy where there is one.

use std::io;
use std::path::PathBuf;

use hookfold_kafka::{ClientError, LayoutError, RegistryError, ScanError, Stretch, Topic};
use hookfold_schemas::RawPosition;
use rdkafka::error::KafkaError;

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no topic {0}; check kafka.prefix, or start the services, which create it")]
    NoTopic(String),
    #[error("{topic} has {found} partitions, and kafka.partitions is {expected}; run `hookfold check`")]
    PartitionCount { topic: String, found: i32, expected: i32 },
    #[error("{0} is the live prefix; choose a new one")]
    LivePrefix(String),
    #[error("{topic} holds webhooks that did not come from {origin}; choose an unused prefix")]
    PrefixInUse { topic: String, origin: String },
    #[error("cannot make a temporary folder; give --state-dir")]
    NoStateDir(#[source] io::Error),
    #[error("cannot use a temporary file; set TMPDIR to a writable folder with room")]
    Scratch(#[source] io::Error),
    #[error("cannot read {}: {cause}", topic.suffix())]
    Unreadable { topic: Topic, offset: Option<i64>, cause: String },
    #[error("cannot write to {0}")]
    Write(String, #[source] KafkaError),
    #[error("Kafka did not take a record")]
    NotTaken(#[source] KafkaError),
    #[error("Kafka took no record for a minute; run the same command to resume")]
    WriteStalled,
    #[error("there is no partition {partition}; the topics have {count}, numbered from 0")]
    NoPartition { partition: i32, count: i32 },
    #[error("some of {0} can be read, or is yet to be written; name the offsets as the processor's log does")]
    NotDamaged(Stretch),
    #[error("what cannot be read there is {0}; name exactly that")]
    OtherDamage(Stretch),
    #[error(
        "no dead letter at {0} matches; take its position from the RAW column of `hookfold dead-letters list`"
    )]
    NoLetter(RawPosition),
    #[error(
        "the letter at {0} has been replayed, so it cannot be dismissed; `hookfold history` shows what became of it"
    )]
    Replayed(RawPosition),
    #[error("the note has {found} bytes; say why in 1 to {most} bytes")]
    NoteSize { found: usize, most: usize },
    #[error("cannot read the quarantine in {}: {}; run this where the ingress has run, and as its user", .0.display(), .1)]
    Quarantine(PathBuf, io::Error),
    #[error("interrupted; run the same command to resume")]
    Interrupted,
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error(transparent)]
    Layout(#[from] LayoutError),
    #[error(transparent)]
    Scan(#[from] ScanError),
    #[error(transparent)]
    Registry(#[from] RegistryError),
    #[error(transparent)]
    Processor(#[from] hookfold_processor::Error),
}
