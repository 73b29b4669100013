//! `hookfold audit`: checks the guarantees against the topics of a live system.

use std::process::ExitCode;

use anyhow::Result;
use hookfold_operations::{AuditScope, AuditSummary, Fault, Unchecked, audit};
use hookfold_schemas::Timestamp;
use serde::Serialize;

use super::{CommonArgs, connect, parse_time};
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only what was received at or after this: 2026-12-01, 2026-12-01T08:00:00Z, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    #[command(flatten)]
    common: CommonArgs,
}

#[derive(Serialize)]
#[serde(tag = "finding", rename_all = "lowercase")]
enum Line {
    Fault(Fault),
    Unchecked(Unchecked),
    Summary(AuditSummary),
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let config = args.common.config.load_or_dev()?;
    let scope = AuditScope { since: args.since, window: config.processor().window };
    let mut printed = Ok(());
    let mut print = |line: Line| {
        if printed.is_ok() {
            printed = if args.common.json { output::json(&line) } else { output::line(line.describe()) };
        }
    };
    let audited =
        audit(&connect(&config)?, scope, &mut output::progress(), &mut |fault| print(Line::Fault(fault)))?;
    let code = if audited.faults == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    audited.unchecked().into_iter().map(Line::Unchecked).chain([Line::Summary(audited)]).for_each(print);
    printed?;
    Ok(code)
}

impl Line {
    fn describe(&self) -> String {
        match self {
            Self::Fault(Fault { kind, key, topic, partition, offset, detail }) => {
                let place =
                    offset.map_or(format!("partition {partition}"), |offset| format!("{partition}:{offset}"));
                format!(
                    "FAULT      {}  {}  {topic} {place}: {detail}",
                    kind.as_str(),
                    key.as_deref().unwrap_or("-")
                )
            }
            Self::Unchecked(Unchecked { count, detail, .. }) => format!("unchecked  {count} {detail}"),
            Self::Summary(AuditSummary {
                faults,
                deliveries,
                events,
                duplicates,
                pings,
                ignored,
                dead_letters,
                revisions,
                entities,
                ..
            }) => {
                let verdict = match faults {
                    0 => "No fault.".to_owned(),
                    1 => "1 fault; see docs/auditing.md.".to_owned(),
                    _ => format!("{faults} faults; see docs/auditing.md."),
                };
                let ignored = if *ignored > 0 { format!("{ignored} ignored, ") } else { String::new() };
                format!(
                    "Audited {deliveries} deliveries ({events} events, {duplicates} duplicates, {pings} pings, \
                     {ignored}{dead_letters} dead letters), and {revisions} revisions of {entities} users and orders. \
                     {verdict}"
                )
            }
        }
    }
}
