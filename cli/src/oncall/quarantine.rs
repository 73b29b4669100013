//! `hookfold quarantine`: lists the refused requests on this ingress's disk, each verified with today's secrets.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use hookfold_operations::{QuarantineFilter, QuarantineStatus, QuarantinedRequest, quarantined};
use hookfold_schemas::Timestamp;

use super::{CommonArgs, blame_unknown_source, parse_time};
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only those sent to this source
    #[arg(long)]
    source: Option<String>,
    /// Only received at or after this: 2026-12-01, 2026-12-01T08:00:00Z, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    #[command(flatten)]
    common: CommonArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let config = args.common.config.load_or_dev()?;
    let settings = config.ingress().quarantine.with_context(|| {
        format!(
            "{} has no quarantine; set ingress.quarantine.dir, and restart the ingress",
            config.path.display()
        )
    })?;
    let sources = config.sources()?;
    let filter = QuarantineFilter { source: args.source.clone(), since: args.since };
    for warning in config.take_warnings() {
        eprintln!("warning: {}", output::printable(&warning));
    }
    let mut held = quarantined(&settings.dir, &filter, &sources)?.peekable();
    if let (Some(source), None) = (&args.source, held.peek()) {
        blame_unknown_source(&config, source, "nothing of that source is held")?;
    }
    if args.common.json {
        return held.try_for_each(|held| Ok(output::json(&held?)?));
    }
    list(&held.collect::<Result<Vec<_>, _>>()?)
}

fn list(held: &[QuarantinedRequest]) -> Result<()> {
    if held.is_empty() {
        return Ok(output::line("No request in quarantine matches.")?);
    }
    let row = |held: &QuarantinedRequest| {
        let status = match &held.verdict {
            QuarantineStatus::Passes { key } => format!("passes, as {key}"),
            QuarantineStatus::Releasing => "releasing".to_owned(),
            QuarantineStatus::Refused { cause, .. } => cause.replace('_', " "),
            QuarantineStatus::NoSource => "no source".to_owned(),
            QuarantineStatus::Unreadable => "unreadable".to_owned(),
        };
        let bytes = held.body_bytes.map(|bytes| bytes.to_string()).unwrap_or_default();
        [held.received_at.to_string(), held.file.display().to_string(), bytes, status]
    };
    let heading = ["RECEIVED", "FILE", "BYTES", "STATUS"].map(str::to_owned);
    output::table(std::iter::once(heading).chain(held.iter().map(row)))?;

    let mut counts = BTreeMap::new();
    for held in held {
        *counts.entry((&held.source, advice(&held.verdict))).or_insert(0) += 1;
    }
    output::line("")?;
    for ((source, advice), count) in counts {
        output::line(format!("{source}: {count} {advice}"))?;
    }
    Ok(())
}

fn advice(verdict: &QuarantineStatus) -> String {
    match verdict {
        QuarantineStatus::Passes { .. } => {
            "would pass now. Send the ingress SIGHUP, or start it, to release them.".into()
        }
        QuarantineStatus::Releasing => {
            "passed, and will go to Kafka once the ingress can write to it.".into()
        }
        QuarantineStatus::Refused { problem, hint, .. } => format!("refused: {problem}. {hint}"),
        QuarantineStatus::NoSource => {
            "cannot be verified, since the configuration no longer has this source.".into()
        }
        QuarantineStatus::Unreadable => "damaged, or written by a later release.".into(),
    }
}
