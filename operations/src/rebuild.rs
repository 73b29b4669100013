//! `hookfold rebuild`: copies raw to a new prefix and folds it there. The live prefix is only read.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hookfold_kafka::{Probe, Scan, Settings, Topic};
use hookfold_processor::{Processor, processed_until};
use serde_json::json;
use tokio::task::spawn_blocking;

use super::{Cluster, CommonArgs, copy};
use crate::config::{LogLevel, LogSection, check_prefix};
use crate::output::{self, Progress};
use crate::service::processor::Running;
use crate::{logging, service};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The new prefix. Run again with the same one to resume, or to catch up
    #[arg(long, value_name = "PREFIX")]
    to: String,
    /// The new topics' number of partitions [default: as they have, or kafka.partitions]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    partitions: Option<u16>,
    /// Where to keep the local store meanwhile [default: a temporary folder]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    common: CommonArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let config = args.common.config.load_or_dev()?;
    let (live, registry) = (config.kafka()?, config.registry()?);
    check_prefix(&args.to).context("--to")?;
    ensure!(args.to != live.prefix, "--to: {} is the live prefix; choose a new one", args.to);
    // As many as it has, since partitions added by mistake are one reason to rebuild.
    let found = Probe::new(&live)?.partitions(Topic::Raw)?;
    let from = Settings {
        partitions: found.with_context(|| format!("there is no topic {}", live.topic(Topic::Raw)))?,
        ..live.clone()
    };
    let mut to = Settings { prefix: args.to.clone(), ..live };
    let existing = Probe::new(&to)?.partitions(Topic::Raw)?;
    to.partitions = args.partitions.map(i32::from).or(existing).unwrap_or(to.partitions);
    Probe::new(&to)?.ensure(&Topic::ALL)?;
    registry.as_ref().map(|registry| registry.frames(&to)).transpose()?;

    let scratch;
    let state_dir = match &args.state_dir {
        Some(dir) => dir.clone(),
        None => {
            scratch = tempfile::tempdir().context("cannot make a temporary folder; give --state-dir")?;
            scratch.path().to_owned()
        }
    };
    let processor = Processor::new(hookfold_processor::Settings { state_dir, ..config.processor() })?;
    let copied = copy::copy_raw(&from, &to)?;
    logging::start(&LogSection { level: LogLevel::Error, ..LogSection::default() });
    let total = fold(processor, Cluster { kafka: to.clone(), registry })?;

    if args.common.json {
        return Ok(output::json(
            &json!({ "prefix": to.prefix, "partitions": to.partitions, "copied": copied, "folded": total }),
        )?);
    }
    output::line(format!(
        "Copied {copied} raw records to {}. All {total} there are folded.",
        to.topic(Topic::Raw)
    ))?;
    let (prefix, partitions) = (to.prefix, to.partitions);
    Ok(output::line(format!(
        "To cut over, set kafka.prefix = \"{prefix}\" and kafka.partitions = {partitions}; see docs/rebuilding.md."
    ))?)
}

/// Runs a processor until everything now in raw has been folded, and returns how much that is.
fn fold(processor: Processor, Cluster { kafka, registry }: Cluster) -> Result<u64> {
    let ends = Scan::whole(&kafka, Topic::Raw)?.ends();
    let total = ends.iter().map(|(_, end)| *end as u64).sum();
    service::block_on(async {
        let termination = service::termination()?;
        let running = Running::start(processor, kafka.clone(), registry);
        let mut outcome = Ok(total);
        let caught_up = async {
            tokio::select! {
                waited = spawn_blocking(move || wait_for(&kafka, ends, total)) => {
                    outcome = waited.map_err(anyhow::Error::from).flatten().map(|()| total);
                }
                () = termination => outcome = Err(anyhow::anyhow!("interrupted; run the same command to resume")),
            }
        };
        running.until(caught_up).await?;
        outcome
    })
}

fn wait_for(kafka: &Settings, mut ends: Vec<(i32, i64)>, total: u64) -> Result<()> {
    let mut progress = Progress::new("folding", total);
    while !ends.is_empty() {
        std::thread::sleep(Duration::from_millis(500));
        let behind =
            ends.iter().map(|(partition, end)| Ok((end - processed_until(kafka, *partition)?).max(0) as u64));
        let behind = behind.collect::<Result<Vec<_>>>()?;
        progress.set_remaining(behind.iter().sum());
        ends = ends.into_iter().zip(behind).filter(|(_, behind)| *behind > 0).map(|(end, _)| end).collect();
    }
    Ok(())
}
