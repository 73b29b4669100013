//! `hookfold dead-letters list` and `replay`.

use anyhow::{Result, ensure};
use hookfold_operations::{
    Cluster, Decision, Letter, LetterFilter, LetterStatus, ReplayTotals, dead_letters, has_dead_letters,
};
use hookfold_schemas::{RawPosition, Reason, Timestamp};
use serde::Serialize;

use super::{CommonArgs, connect, parse_time, unknown_source};
use crate::output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List dead letters, and whether a replay has resolved each
    List(Filter),
    /// Put open dead letters that this release can read back on the raw topic
    Replay {
        #[command(flatten)]
        filter: Filter,
        /// Say what would be replayed, and write nothing
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Filter {
    /// Only from this source
    #[arg(long)]
    source: Option<String>,
    /// Only for this reason: malformed, unsupported, conflict, misplaced or oversized
    #[arg(long)]
    reason: Option<Reason>,
    /// Only received at or after this: 2026-12-01, 2026-12-01T08:00:00Z, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,
    /// Only received before this
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,
    #[command(flatten)]
    common: CommonArgs,
}

pub(crate) fn run(command: &Command) -> Result<()> {
    let (Command::List(args) | Command::Replay { filter: args, .. }) = command;
    let Filter { source, reason, since, until, common } = args;
    let filter = LetterFilter { source: source.clone(), reason: *reason, since: *since, until: *until };
    let config = common.config.load_or_dev()?;
    let cluster = connect(&config)?;
    if let Some(source) = source
        && let Some(unknown) = unknown_source(&config, source)
    {
        let is_known = has_dead_letters(&cluster, source, &mut output::progress())?;
        ensure!(is_known, "no dead letter is from that source, and {unknown}");
    }
    match command {
        Command::List(_) => {
            let letters = dead_letters(&cluster, &filter, &mut output::progress())?;
            if common.json { Ok(letters.iter().try_for_each(output::json)?) } else { list(&letters) }
        }
        Command::Replay { dry_run, .. } => replay(&cluster, &filter, *dry_run, common.json),
    }
}

fn list(letters: &[Letter]) -> Result<()> {
    if letters.is_empty() {
        return Ok(output::line("No dead letter matches.")?);
    }
    let row = |letter: &Letter| {
        let status = match letter.status {
            LetterStatus::Open => "open",
            LetterStatus::Replaying => "replaying",
            LetterStatus::Resolved => "resolved",
        };
        let received_at = letter.received_at.map(|time| time.to_string()).unwrap_or_default();
        [
            received_at,
            letter.raw.to_string(),
            letter.key.clone(),
            status.into(),
            letter.reason.to_string(),
            letter.message.clone(),
        ]
    };
    let heading = ["RECEIVED", "RAW", "KEY", "STATUS", "REASON", "MESSAGE"].map(str::to_owned);
    Ok(output::table(std::iter::once(heading).chain(letters.iter().map(row)))?)
}

#[derive(Serialize)]
struct DecisionLine<'a> {
    raw: RawPosition,
    /// The key that the replay gets.
    key: Option<&'a String>,
    /// Why it is left alone.
    skipped: Option<&'a String>,
    dry_run: bool,
}

fn replay(cluster: &Cluster, filter: &LetterFilter, dry_run: bool, json: bool) -> Result<()> {
    let verb = if dry_run { "would be replayed" } else { "replayed" };
    let print = |decisions: &[Decision]| {
        if json {
            return decisions.iter().try_for_each(|Decision { raw, outcome, .. }| {
                output::json(&DecisionLine {
                    raw: *raw,
                    key: outcome.as_ref().ok(),
                    skipped: outcome.as_ref().err(),
                    dry_run,
                })
            });
        }
        output::table(decisions.iter().map(|Decision { raw, outcome, was_written }| match outcome {
            Ok(key) if *was_written => {
                [raw.to_string(), format!("{verb} as {key}, which an earlier run wrote")]
            }
            Ok(key) => [raw.to_string(), format!("{verb} as {key}")],
            Err(why) => [raw.to_string(), format!("skipped: {why}")],
        }))
    };
    // The replay goes on to its end even if nothing reads the output any more.
    let mut printed = Ok(());
    let mut decided = |decisions: &[Decision]| {
        if printed.is_ok() {
            printed = print(decisions);
        }
    };
    let ReplayTotals { replayed, skipped, replayed_before } =
        hookfold_operations::replay(cluster, filter, dry_run, &mut output::progress(), &mut decided)?;
    printed?;
    if !json {
        output::line(format!("{replayed} {verb}, {skipped} skipped, {replayed_before} replayed before"))?;
    }
    Ok(())
}
