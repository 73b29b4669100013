//! The commands for whoever is on call, and what they share.

pub(crate) mod check;
#[path = "../../../operations/src/copy.rs"]
mod copy;
#[path = "../../../operations/src/replay.rs"]
pub(crate) mod dead_letters;
#[path = "../../../operations/src/history.rs"]
pub(crate) mod history;
#[path = "../../../operations/src/letters.rs"]
mod letters;
#[path = "../../../operations/src/rebuild.rs"]
pub(crate) mod rebuild;
#[path = "../../../operations/src/state.rs"]
pub(crate) mod state;
pub(crate) mod tail;
pub(crate) mod verify;
#[path = "../../../operations/src/writer.rs"]
mod writer;

use anyhow::{Result, bail};
use hookfold_kafka::{Probe, Registry, Scan, Settings, Topic};
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset};

use crate::config::{Config, ConfigArg};
use crate::output::Progress;

#[derive(clap::Args)]
pub(crate) struct CommonArgs {
    #[command(flatten)]
    pub config: ConfigArg,
    /// Print JSON, one object a line
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub(crate) struct KeyArgs {
    /// SOURCE:ID, such as gameso:ord_123
    #[arg(value_parser = parse_key)]
    key: String,
    #[command(flatten)]
    common: CommonArgs,
}

fn parse_key(key: &str) -> Result<String, &'static str> {
    if key.contains(':') { Ok(key.to_owned()) } else { Err("write SOURCE:ID, such as gameso:ord_123") }
}

/// A cluster that has answered, and whose raw topic has the configured number of partitions.
pub(crate) struct Cluster {
    pub kafka: Settings,
    pub registry: Option<Registry>,
}

impl Cluster {
    pub(crate) fn connect(config: &Config) -> Result<Self> {
        let cluster = Self { kafka: config.kafka()?, registry: config.registry()? };
        let (raw, expected) = (cluster.kafka.topic(Topic::Raw), cluster.kafka.partitions);
        match Probe::new(&cluster.kafka)?.partitions(Topic::Raw)? {
            None => {
                bail!("there is no topic {raw}; check kafka.prefix, or start the services, which create it")
            }
            Some(found) if found != expected => {
                bail!(
                    "{raw} has {found} partitions, and kafka.partitions is {expected}; run `hookfold check`"
                )
            }
            Some(_) => Ok(cluster),
        }
    }

    /// Visits the committed records of one key, reading only its partition.
    fn each_of_key(
        &self,
        topic: Topic,
        key: &str,
        mut visit: impl FnMut(&BorrowedMessage) -> Result<()>,
    ) -> Result<()> {
        let scan =
            Scan::new(&self.kafka, topic, [(self.kafka.partition_of(key.as_bytes()), Offset::Beginning)])?;
        each(scan, topic, |record| if record.key() == Some(key.as_bytes()) { visit(record) } else { Ok(()) })
    }
}

/// Visits every record of a scan, showing progress.
fn each(mut scan: Scan, topic: Topic, mut visit: impl FnMut(&BorrowedMessage) -> Result<()>) -> Result<()> {
    let mut progress = Progress::new(format!("reading {}", topic.suffix()), scan.remaining());
    loop {
        match scan.next_record()? {
            Some(record) => visit(&record)?,
            None => return Ok(()),
        }
        progress.set_remaining(scan.remaining());
    }
}
