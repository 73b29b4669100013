//! Puts open dead letters that this release can read back on the raw topic.

use std::collections::HashSet;

use hookfold_kafka::{Scan, Topic, headers_of, raw_headers, read_delivery};
use hookfold_providers::{entity_key, normalise};
use hookfold_schemas::{DeadLetter, RawPosition, Reason};
use rdkafka::message::{BorrowedMessage, OwnedHeaders};

use crate::cluster::Cluster;
use crate::copy::ORIGIN_HEADER;
use crate::error::Error;
use crate::letters::{LetterFilter, LetterStatus, dead_letters, replay_note};
use crate::progress::{OnProgress, each_record};
use crate::writer::Writer;

/// What was done with one open letter.
pub struct Decision {
    pub raw: RawPosition,
    /// The key that its replay gets, or why it is left alone.
    pub outcome: Result<String, String>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct ReplayTotals {
    pub replayed: usize,
    pub skipped: usize,
    pub replayed_before: usize,
}

/// `decided` hears of each open letter. A dry run writes nothing.
pub fn replay(
    cluster: &Cluster,
    filter: &LetterFilter,
    dry_run: bool,
    progress: OnProgress,
    decided: &mut dyn FnMut(Decision),
) -> Result<ReplayTotals, Error> {
    let (kafka, letters) = (&cluster.kafka, dead_letters(cluster, filter, progress)?);
    let mut open: HashSet<_> = letters
        .iter()
        .filter(|letter| letter.status == LetterStatus::Open)
        .map(|letter| letter.raw)
        .collect();
    let (mut writer, mut decisions) = (Writer::new(kafka)?, Vec::new());
    each_record(Scan::whole(kafka, Topic::DeadLetter)?, Topic::DeadLetter, progress, |record| {
        let Some(letter) = DeadLetter::read(headers_of(record)) else { return Ok(()) };
        if open.remove(&letter.raw) {
            let planned = plan(record, &letter, filter.reason);
            if let (Ok((key, headers, body)), false) = (&planned, dry_run) {
                writer.send(Topic::Raw, key, headers.clone(), body)?;
            }
            decisions.push(Decision { raw: letter.raw, outcome: planned.map(|(key, ..)| key) });
        }
        Ok(())
    })?;
    let replayed = || decisions.iter().filter(|decision| decision.outcome.is_ok());
    for (decision, position) in replayed().zip(writer.confirm()?) {
        let note = replay_note(position);
        writer.send(Topic::Replays, &decision.raw.to_string(), OwnedHeaders::new(), note.as_bytes())?;
    }
    writer.confirm()?;
    let totals = ReplayTotals {
        replayed: replayed().count(),
        skipped: decisions.len() - replayed().count(),
        replayed_before: letters.len() - decisions.len(),
    };
    decisions.into_iter().for_each(decided);
    Ok(totals)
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
    delivery.headers.retain(|(name, _)| !DeadLetter::HEADERS.contains(name) && *name != ORIGIN_HEADER);
    Ok((entity_key(&delivery), raw_headers(&delivery), delivery.body))
}
