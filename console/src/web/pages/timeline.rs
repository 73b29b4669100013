//! Each delivery of one key, and what became of it.

use hookfold_operations::{Fate, LetterStatus, Step, replay_command};
use hookfold_state::replays::LetterNote;
use maud::{Markup, html};

use super::parts::{command, counted, moment, prose};
use crate::error::Result;
use crate::index::{Index, Letter};

const MAX_STEPS: usize = 200;

pub(super) fn deliveries(
    index: &Index,
    steps: &[Step],
    is_whole: bool,
    shows_bodies: bool,
) -> Result<Markup> {
    let (older, steps) = steps.split_at(steps.len().saturating_sub(MAX_STEPS));
    Ok(html! {
        h2 { "Deliveries" }
        @if !is_whole {
            p.notice { "Older deliveries may be missing here. " code { "hookfold history" } " looks for them in Kafka." }
        } @else if !older.is_empty() {
            p.notice { "Left out: " (counted(older.len() as i64, "older one")) ", which " code { "hookfold history" } " shows." }
        } @else if steps.is_empty() {
            p.empty { "The index has not reached them yet, or Kafka no longer had them." }
        }
        ol.timeline {
            @for step in steps {
                @let (tone, outcome) = outcome(step, index.letter_of(step.raw)?);
                li.(tone) {
                    p.muted.small {
                        @if let Some(time) = step.received_at { (moment(time)) " · " }
                        "raw " (step.raw)
                        @if shows_bodies { " · " a rel="nofollow" href={ "/deliveries/" (step.raw) } { "Body" } }
                    }
                    (outcome)
                    @for warning in &step.warnings { p { span.badge.warn { "warning" } " " (prose(warning)) } }
                }
            }
        }
    })
}

fn outcome(step: &Step, letter: Option<Letter>) -> (&'static str, Markup) {
    let kind = html! { @if let Some(kind) = &step.r#type { strong { (kind) } " " } };
    match &step.fate {
        Fate::Event { state: Some(state), .. } => ("good", html! { p { (kind) "made " (state) } }),
        Fate::Event { state: None, .. } => {
            ("good", html! { p { (kind) "is an event, and made no revision" } })
        }
        Fate::Duplicate { of, state, .. } => {
            let more = html! { @if let Some(state) = state { ", said more, and made " (state) } };
            ("plain", html! { p { (kind) "is a duplicate of raw " (of) (more) } })
        }
        Fate::DeadLetter { reason, message } => {
            let is_open = letter.as_ref().is_some_and(|letter| letter.status == LetterStatus::Open);
            let markup = html! {
                p { (kind) span.badge.bad { "dead letter: " (reason) } " " (prose(message)) }
                @if let Some(letter) = &letter { (sequel(letter)) }
            };
            (if is_open { "bad" } else { "plain" }, markup)
        }
        Fate::Pending => ("warn", html! { p { (kind) "is safe in Kafka, and waiting for a processor" } }),
        Fate::Ping | Fate::Ignored | Fate::Test | Fate::Forgotten => {
            ("plain", html! { p.sentence { (step.describe()) } })
        }
    }
}

/// What has been done about a letter, or can be.
fn sequel(letter: &Letter) -> Markup {
    html! {
        @match (letter.status, &letter.note) {
            (LetterStatus::Dismissed, Some(LetterNote::Dismissed(dismissal))) => {
                p { "Dismissed on " (moment(dismissal.at)) ": " q { (dismissal.note) } }
            },
            (LetterStatus::Resolved, Some(LetterNote::Replayed(replay))) => p { "Resolved by its replay, raw " (replay) "." },
            (LetterStatus::Replaying, _) => p { "Replayed, and waiting for a processor." },
            _ => (command(&replay_command(letter.name, letter.reason))),
        }
    }
}
