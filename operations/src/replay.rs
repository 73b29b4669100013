//! `hookfold dead-letters list` and `replay`.

use std::collections::HashSet;

use anyhow::Result;
use hookfold_kafka::{Scan, Settings, Topic, headers_of, raw_headers, read_delivery};
use hookfold_providers::{entity_key, normalise};
use hookfold_schemas::{DeadLetter, RawPosition, Reason, Timestamp};
use rdkafka::message::{BorrowedMessage, OwnedHeaders};
use serde::Serialize;

use super::letters::{self, Letter, Status};
use super::writer::Writer;
use super::{Cluster, CommonArgs, each};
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

pub(super) fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let ago = |age: std::time::Duration| {
        Timestamp(Timestamp::now().0.saturating_sub_unsigned(age.as_millis() as u64))
    };
    let time = text.parse().or_else(|_| format!("{text}T00:00:00Z").parse()).ok();
    time.or_else(|| humantime::parse_duration(text).ok().map(ago))
        .ok_or("write a date (UTC), a time with an offset such as 2026-12-01T08:00:00Z, or an age such as 2h")
}

impl Filter {
    fn select(&self, kafka: &Settings) -> Result<Vec<Letter>> {
        let mut letters = letters::read(kafka)?;
        letters.retain(|letter| {
            self.source.as_ref().is_none_or(|source| *source == letter.source)
                && self.reason.is_none_or(|reason| reason == letter.reason)
                && self.since.is_none_or(|since| letter.received_at >= Some(since))
                && self.until.is_none_or(|until| letter.received_at < Some(until))
        });
        Ok(letters)
    }
}

pub(crate) fn run(command: &Command) -> Result<()> {
    let (Command::List(filter) | Command::Replay { filter, .. }) = command;
    let kafka = Cluster::connect(&filter.common.config.load_or_dev()?)?.kafka;
    let letters = filter.select(&kafka)?;
    match command {
        Command::List(_) if filter.common.json => Ok(letters.iter().try_for_each(output::json)?),
        Command::List(_) => list(&letters),
        Command::Replay { dry_run, .. } => replay(&kafka, filter, &letters, *dry_run),
    }
}

fn list(letters: &[Letter]) -> Result<()> {
    if letters.is_empty() {
        return Ok(output::line("No dead letter matches.")?);
    }
    let row = |letter: &Letter| {
        let status = match letter.status {
            Status::Open => "open",
            Status::Replaying => "replaying",
            Status::Resolved => "resolved",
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
struct Decision {
    raw: RawPosition,
    /// The key that the replay gets.
    key: Option<String>,
    /// Why it is left alone.
    skipped: Option<String>,
    dry_run: bool,
}

fn replay(kafka: &Settings, filter: &Filter, letters: &[Letter], dry_run: bool) -> Result<()> {
    let mut open: HashSet<_> =
        letters.iter().filter(|letter| letter.status == Status::Open).map(|letter| letter.raw).collect();
    let (mut writer, mut decisions) = (Writer::new(kafka)?, Vec::new());
    each(Scan::whole(kafka, Topic::DeadLetter)?, Topic::DeadLetter, |record| {
        let Some(letter) = DeadLetter::read(headers_of(record)) else { return Ok(()) };
        if open.remove(&letter.raw) {
            let planned = plan(record, &letter, filter.reason);
            if let (Ok((key, headers, body)), false) = (&planned, dry_run) {
                writer.send(Topic::Raw, key, headers.clone(), body)?;
            }
            let skipped = planned.as_ref().err().cloned();
            decisions.push(Decision {
                raw: letter.raw,
                key: planned.ok().map(|(key, ..)| key),
                skipped,
                dry_run,
            });
        }
        Ok(())
    })?;
    let replayed = || decisions.iter().filter(|decision| decision.skipped.is_none());
    for (decision, position) in replayed().zip(writer.confirm()?) {
        let note = letters::replay_note(position);
        writer.send(Topic::Replays, &decision.raw.to_string(), OwnedHeaders::new(), note.as_bytes())?;
    }
    writer.confirm()?;

    if filter.common.json {
        return Ok(decisions.iter().try_for_each(output::json)?);
    }
    let verb = if dry_run { "would be replayed" } else { "replayed" };
    output::table(decisions.iter().map(|decision| match (&decision.key, &decision.skipped) {
        (Some(key), _) => [decision.raw.to_string(), format!("{verb} as {key}")],
        (None, why) => [decision.raw.to_string(), format!("skipped: {}", why.as_deref().unwrap_or_default())],
    }))?;
    let (count, done) = (replayed().count(), letters.len() - decisions.len());
    Ok(output::line(format!("{count} {verb}, {} skipped, {done} replayed before", decisions.len() - count))?)
}

/// The record to write, or why a replay would be no use.
fn plan<'a>(
    record: &'a BorrowedMessage,
    letter: &DeadLetter,
    asked_for: Option<Reason>,
) -> Result<(String, OwnedHeaders, &'a [u8]), String> {
    // Once its twin's identity has expired, it would become a second event with the same id.
    if letter.reason == Reason::Conflict && asked_for != Some(Reason::Conflict) {
        return Err("a conflict is replayed only with --reason conflict".to_owned());
    }
    let mut delivery = read_delivery(record).map_err(|error| error.to_string())?;
    normalise(&delivery, letter.raw).map_err(|unreadable| format!("still {unreadable}"))?;
    delivery.replay_of = Some(letter.raw);
    delivery
        .headers
        .retain(|(name, _)| !DeadLetter::HEADERS.contains(name) && *name != super::copy::ORIGIN_HEADER);
    Ok((entity_key(&delivery), raw_headers(&delivery), delivery.body))
}
