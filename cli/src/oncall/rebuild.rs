//! `hookfold rebuild`: copies raw to a new prefix and folds it there. The live prefix is only read.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hookfold_kafka::Topic;
use hookfold_operations::{Error, NewLetters, RebuildPlan, Rebuilt, Revived, rebuild};
use hookfold_schemas::Reason;
use serde_json::json;

use super::CommonArgs;
use crate::config::{Config, LogLevel, LogSection, check_prefix};
use crate::{logging, output, service};

/// How long an interrupted rebuild gets to leave its group and remove its temporary folder.
const GRACE: Duration = Duration::from_secs(15);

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
    /// Succeed although webhooks of this source are dead letters for this reason only in the new prefix. Repeatable
    #[arg(long, value_name = "SOURCE:REASON", value_parser = parse_accepted)]
    accept: Vec<(String, Reason)>,
    #[command(flatten)]
    common: CommonArgs,
}

fn parse_accepted(text: &str) -> Result<(String, Reason), String> {
    let (source, reason) = text.rsplit_once(':').ok_or("write SOURCE:REASON, such as divit:malformed")?;
    Ok((source.to_owned(), reason.parse()?))
}

impl Args {
    fn accepts(&self, letters: &NewLetters) -> bool {
        self.accept
            .iter()
            .any(|(source, reason)| *source == letters.source && reason.as_str() == letters.reason)
    }

    fn ensure_accepted(&self, new_letters: &[NewLetters]) -> Result<()> {
        let refused = new_letters.iter().filter(|letters| !self.accepts(letters));
        let flags: Vec<_> = refused.map(|it| format!("--accept {}:{}", it.source, it.reason)).collect();
        ensure!(
            flags.is_empty(),
            "past webhooks are missing from {}, so do not cut over: a replay or a retry there would complete their \
             orders again. Put back the definition, rule, `formerly` or ACL that they need, and rebuild into another \
             prefix. If they are meant to be left out, run this again with {}; see docs/rebuilding.md",
            self.to,
            flags.join(" ")
        );
        Ok(())
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let config = args.common.config.load_or_dev()?;
    check_prefix(&args.to).context("--to")?;
    logging::start(&LogSection { level: LogLevel::Error, ..LogSection::default() });
    let Rebuilt { kafka: to, copied, folded, revived, new_letters } =
        service::block_on(rebuild_until_signal(args, &config))?;
    if let Err(error) = &revived {
        let error = output::printable(&error.to_string()).into_owned();
        eprintln!("warning: dismissed letters are open again in the new prefix, or applied there: {error}");
    }
    let revived = revived.ok();

    if args.common.json {
        output::json(
            &json!({ "prefix": to.prefix, "partitions": to.partitions, "copied": copied, "folded": folded, "revived": revived, "new_dead_letters": new_letters }),
        )?;
        return args.ensure_accepted(&new_letters);
    }
    output::line(format!(
        "Copied {copied} raw records to {}. All {folded} there are folded.",
        to.topic(Topic::Raw)
    ))?;
    for Revived { raw, key, dismissal } in revived.iter().flatten() {
        output::line(format!(
            "warning: the dismissed letter {raw} of {key} is no dead letter there, so it may have been applied. \
             If it was settled by hand, tell fulfilment before you cut over. Its note: {}",
            dismissal.note
        ))?;
    }
    for NewLetters { source, reason, count, raw, message } in &new_letters {
        output::line(format!(
            "warning: {source}:{reason}: {count} new dead letters there, such as {raw}: {message}"
        ))?;
    }
    args.ensure_accepted(&new_letters)?;
    let (prefix, partitions) = (to.prefix, to.partitions);
    Ok(output::line(format!(
        "To cut over, set kafka.prefix = \"{prefix}\" and kafka.partitions = {partitions}; see docs/rebuilding.md."
    ))?)
}

async fn rebuild_until_signal(args: &Args, config: &Config) -> Result<Rebuilt> {
    let (live, registry) = (config.kafka()?, config.registry()?);
    let plan = RebuildPlan {
        prefix: args.to.clone(),
        partitions: args.partitions.map(i32::from),
        state_dir: args.state_dir.clone(),
        processor: config.processor(),
    };
    let (termination, stop) = (service::termination()?, Arc::new(AtomicBool::new(false)));
    let stopped = stop.clone();
    let rebuilding = tokio::task::spawn_blocking(move || {
        rebuild(&live, registry.as_ref(), plan, &stopped, &mut output::progress())
    });
    let giving_up = async {
        termination.await;
        stop.store(true, Ordering::Relaxed);
        tokio::time::sleep(GRACE).await;
    };
    let outcome = tokio::select! {
        outcome = rebuilding => outcome?,
        () = giving_up => Err(Error::Interrupted),
    };
    match outcome {
        Err(error @ Error::LivePrefix(_)) => Err(error).context("--to"),
        other => Ok(other?),
    }
}
