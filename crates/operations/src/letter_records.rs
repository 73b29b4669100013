//! What one record says of a dead letter, and the rule for its status. Nothing here does I/O.
//!
//! A letter is named by its delivery's first raw position. That is the key of its notes in the private `replays`
//! topic, where the last one counts. The topic's other keys are not about letters.
//!
//! | note | value | header `dismissed` |
//! |---|---|---|
//! | replayed | `1 PARTITION:OFFSET`, of the replay | |
//! | dismissed | `1 PARTITION:-1` | `1 TIME NOTE` |
//!
//! 1 is the format's version, and TIME is in Unix milliseconds. A release that knows no dismissals takes one for
//! a replay that was processed long ago, so it leaves the letter alone too.

use hookfold_schemas::{DeadLetter, Delivery, RawPosition, Reason, Timestamp};
use serde::{Deserialize, Serialize};

const DISMISSED_HEADER: &str = "dismissed";

/// One record of the dead-letter topic. A letter gets another each time that a replay of it fails.
#[derive(Debug, Clone, PartialEq)]
pub struct LetterRecord {
    /// The raw record that failed.
    pub raw: RawPosition,
    pub replay_of: Option<RawPosition>,
    /// Empty if the raw record's own headers cannot be read.
    pub source: String,
    pub received_at: Option<Timestamp>,
    pub reason: Reason,
    pub message: String,
    /// The field of the body that the message names, or the first of several.
    pub field: Option<String>,
}

impl LetterRecord {
    pub fn read<'a>(headers: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Option<Self> {
        let headers: Vec<_> = headers.into_iter().collect();
        let DeadLetter { reason, message, raw } = DeadLetter::read(headers.iter().copied())?;
        let delivery = Delivery::read(headers, &[]).ok();
        Some(Self {
            raw,
            replay_of: delivery.as_ref().and_then(|delivery| delivery.replay_of),
            source: delivery.as_ref().map_or("", |delivery| delivery.source).to_owned(),
            received_at: delivery.map(|delivery| delivery.received_at),
            field: field_at_fault(reason, &message).map(str::to_owned),
            reason,
            message,
        })
    }

    /// The letter that this is an attempt of.
    pub fn letter(&self) -> RawPosition {
        self.replay_of.unwrap_or(self.raw)
    }
}

/// Backticks elsewhere in a message are a parser's, or part of a quoted value.
fn field_at_fault(reason: Reason, message: &str) -> Option<&str> {
    let from_field = match reason {
        Reason::Conflict => message.split_once("with another value in `")?.1,
        _ => message.strip_prefix('`')?,
    };
    from_field.split_once('`').map(|(field, _)| field)
}

/// What an operator last did about a letter.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LetterNote {
    /// Where the replay is in raw.
    Replayed(RawPosition),
    Dismissed(Dismissal),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dismissal {
    pub at: Timestamp,
    pub note: String,
}

/// A note as it is written to the `replays` topic.
pub(crate) struct NoteRecord {
    pub key: String,
    pub header: Option<(&'static str, String)>,
    pub value: String,
}

impl LetterNote {
    /// The letter that a record of the `replays` topic is about, and what it says.
    pub fn read<'a>(
        key: &[u8],
        headers: impl IntoIterator<Item = (&'a str, &'a [u8])>,
        value: &[u8],
    ) -> Option<(RawPosition, Self)> {
        let letter = str::from_utf8(key).ok()?.parse().ok()?;
        let replay = of_version_1(value)?.parse().ok()?;
        let header = headers.into_iter().find(|(name, _)| *name == DISMISSED_HEADER);
        let dismissal = header.and_then(|(_, text)| {
            let (time, note) = of_version_1(text)?.split_once(' ')?;
            Some(Dismissal { at: Timestamp(time.parse().ok()?), note: note.to_owned() })
        });
        Some((letter, dismissal.map_or(Self::Replayed(replay), Self::Dismissed)))
    }

    pub(crate) fn record(&self, letter: RawPosition) -> NoteRecord {
        let (replay, header) = match self {
            Self::Replayed(replay) => (*replay, None),
            Self::Dismissed(Dismissal { at, note }) => {
                (RawPosition { offset: -1, ..letter }, Some((DISMISSED_HEADER, format!("1 {} {note}", at.0))))
            }
        };
        NoteRecord { key: letter.to_string(), header, value: format!("1 {replay}") }
    }
}

fn of_version_1(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok()?.strip_prefix("1 ")
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LetterStatus {
    Open,
    /// Replayed, but no processor has reached the replay yet.
    Replaying,
    /// Its replay became an event or a duplicate, or was ignored.
    Resolved,
    Dismissed,
}

impl LetterStatus {
    /// `note` is the letter's last. The two questions are asked of its replay: whether that raw record became a
    /// dead letter, and whether a processor has passed it. Whether the letter is open never depends on the second.
    pub fn of(
        note: Option<&LetterNote>,
        has_failed: impl FnOnce(RawPosition) -> bool,
        is_processed: impl FnOnce(RawPosition) -> bool,
    ) -> Self {
        let replay = match note {
            None => return Self::Open,
            Some(LetterNote::Dismissed(_)) => return Self::Dismissed,
            Some(LetterNote::Replayed(replay)) => *replay,
        };
        if has_failed(replay) {
            Self::Open
        } else if is_processed(replay) {
            Self::Resolved
        } else {
            Self::Replaying
        }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Replaying => "replaying",
            Self::Resolved => "resolved",
            Self::Dismissed => "dismissed",
        }
    }
}

/// The command that replays one letter. It holds no outside text, so it is safe to paste into a shell.
pub fn replay_command(letter: RawPosition, reason: Reason) -> String {
    let consent = if reason == Reason::Conflict { " --reason conflict" } else { "" };
    format!("hookfold dead-letters replay {letter}{consent}")
}

#[cfg(test)]
mod tests {
    use super::*;

    const LETTER: RawPosition = RawPosition { partition: 3, offset: 71 };
    const REPLAY: RawPosition = RawPosition { partition: 0, offset: 9 };

    fn dismissed(note: &str) -> LetterNote {
        LetterNote::Dismissed(Dismissal { at: Timestamp(17), note: note.to_owned() })
    }

    #[test]
    fn notes_of_format_1_are_written_and_read() {
        for (note, header, value) in [
            (LetterNote::Replayed(REPLAY), None, "1 0:9"),
            (dismissed(" paid\nby hand "), Some(("dismissed", "1 17  paid\nby hand ")), "1 3:-1"),
        ] {
            let record = note.record(LETTER);
            assert_eq!((record.key.as_str(), record.value.as_str()), ("3:71", value));
            assert_eq!(record.header, header.map(|(name, text)| (name, text.to_owned())));
            let header = header.map(|(name, text)| (name, text.as_bytes()));
            assert_eq!(LetterNote::read(b"3:71", header, value.as_bytes()), Some((LETTER, note)));
        }
        assert_eq!(LetterNote::read(b"skip raw 3:1-2", None, b"1 17"), None);
        assert_eq!(LetterNote::read(b"3:71", None, b"2 0:9"), None);
    }

    #[test]
    fn a_reader_that_ignores_the_header_takes_a_dismissed_letter_for_resolved() {
        let record = dismissed("a test").record(LETTER);
        let (_, note) = LetterNote::read(record.key.as_bytes(), None, record.value.as_bytes()).unwrap();
        let status = LetterStatus::of(Some(&note), |replay| replay == LETTER, |replay| replay.offset < 0);
        assert_eq!(status, LetterStatus::Resolved);
    }

    #[test]
    fn a_letter_is_open_until_it_has_a_note_and_again_once_its_replay_has_failed() {
        let (replayed, dismissed) = (LetterNote::Replayed(REPLAY), dismissed("a test"));
        for (note, has_failed, is_processed, expected) in [
            (None, false, true, "open"),
            (Some(&replayed), true, true, "open"),
            (Some(&replayed), true, false, "open"),
            (Some(&replayed), false, false, "replaying"),
            (Some(&replayed), false, true, "resolved"),
            (Some(&dismissed), true, false, "dismissed"),
        ] {
            assert_eq!(LetterStatus::of(note, |_| has_failed, |_| is_processed).as_str(), expected);
        }
    }

    #[test]
    fn a_field_is_taken_only_from_where_a_message_names_one() {
        for (reason, message, expected) in [
            (Reason::Malformed, "`data.items[2].sku` is missing", Some("data.items[2].sku")),
            (Reason::Unsupported, "`event` is \"a`b`\", which is not supported", Some("event")),
            (Reason::Conflict, "event e was already received, with another value in `a.b`, `c`", Some("a.b")),
            (Reason::Malformed, "the body is not JSON: expected `,` or `}` at line 1 column 9", None),
            (Reason::Unsupported, "header `provider` is \"x\", which this release does not know", None),
            (Reason::Misplaced, "the entity belongs on partition 1; replay it", None),
        ] {
            assert_eq!(field_at_fault(reason, message), expected, "{message}");
        }
    }

    #[test]
    fn a_record_whose_delivery_cannot_be_read_is_still_a_letter() {
        let headers = [("reason", "malformed"), ("message", "`id` is null"), ("raw_position", "3:71")];
        let record = LetterRecord::read(headers.map(|(name, value)| (name, value.as_bytes()))).unwrap();
        assert_eq!((record.letter(), record.source.as_str(), record.received_at), (LETTER, "", None));
        assert_eq!(LetterRecord::read([("format", &b"1"[..])]), None);
    }
}
