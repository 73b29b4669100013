//! `hookfold quarantine`: lists the refused requests on this ingress's disk, each verified with today's secrets.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use hookfold_operations::{Held, HeldFilter, HeldVerdict, quarantined};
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
    let (sources, filter) =
        (config.sources()?, HeldFilter { source: args.source.clone(), since: args.since });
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

fn list(held: &[Held]) -> Result<()> {
    if held.is_empty() {
        return Ok(output::line("No request in quarantine matches.")?);
    }
    let row = |held: &Held| {
        let status = match &held.verdict {
            HeldVerdict::Passes { key } => format!("passes, as {key}"),
            HeldVerdict::Releasing => "releasing".to_owned(),
            HeldVerdict::Refused { cause, .. } => cause.replace('_', " "),
            HeldVerdict::NoSource => "no source".to_owned(),
            HeldVerdict::Unreadable => "unreadable".to_owned(),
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

fn advice(verdict: &HeldVerdict) -> String {
    match verdict {
        HeldVerdict::Passes { .. } => {
            "would pass now. Send the ingress SIGHUP, or start it, to release them.".into()
        }
        HeldVerdict::Releasing => "passed, and will go to Kafka once the ingress can write to it.".into(),
        HeldVerdict::Refused { problem, hint, .. } => format!("refused: {problem}. {hint}"),
        HeldVerdict::NoSource => {
            "cannot be verified, since the configuration no longer has this source.".into()
        }
        HeldVerdict::Unreadable => "damaged, or written by a later release.".into(),
    }
}
