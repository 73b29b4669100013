//! What one record says of a dead letter, and the rule for its status. Nothing here does I/O.

use hookfold_fold::FIELD_HEADER;
use hookfold_schemas::{DeadLetter, Delivery, RawPosition, Reason, Timestamp};
use hookfold_state::replays::LetterNote;
use serde::Serialize;

use super::release_0_2;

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
    /// The field of the body that is at fault, or the first of several.
    pub field: Option<String>,
}

impl LetterRecord {
    pub fn read<'a>(headers: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Option<Self> {
        let headers: Vec<_> = headers.into_iter().collect();
        let DeadLetter { reason, message, raw } = DeadLetter::read(headers.iter().copied())?;
        let field = match headers.iter().rfind(|(name, _)| *name == FIELD_HEADER) {
            Some((_, [])) => None,
            Some((_, field)) => Some(String::from_utf8_lossy(field).into_owned()),
            None => release_0_2::field_at_fault(reason, &message).map(str::to_owned),
        };
        let delivery = Delivery::read(headers, &[]).ok();
        Some(Self {
            raw,
            replay_of: delivery.as_ref().and_then(|delivery| delivery.replay_of),
            source: delivery.as_ref().map_or("", |delivery| delivery.source).to_owned(),
            received_at: delivery.map(|delivery| delivery.received_at),
            field,
            reason,
            message,
        })
    }

    /// Returns the raw position that names this record's letter.
    pub fn letter(&self) -> RawPosition {
        self.replay_of.unwrap_or(self.raw)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LetterStatus {
    Open,
    /// Replayed, but no processor has reached the replay yet.
    Replaying,
    /// The letter's replay became an event or a duplicate, or was ignored.
    Resolved,
    Dismissed,
}

impl LetterStatus {
    /// `note` is the letter's last note. `has_failed` says whether its replay became a dead letter again, and
    /// `is_processed` whether a processor has passed that replay. Whether the letter is open never depends on
    /// `is_processed`.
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
    use hookfold_state::replays::Dismissal;

    use super::*;

    const LETTER: RawPosition = RawPosition { partition: 3, offset: 71 };
    const REPLAY: RawPosition = RawPosition { partition: 0, offset: 9 };

    fn dismissed(note: &str) -> LetterNote {
        LetterNote::Dismissed(Dismissal { at: Timestamp(17), note: note.to_owned() })
    }

    #[test]
    fn a_reader_that_ignores_the_header_takes_a_dismissed_letter_for_resolved() {
        let note = LetterNote::Replayed(RawPosition { offset: -1, ..LETTER });
        let status = LetterStatus::of(Some(&note), |replay| replay == LETTER, |replay| replay.offset < 0);
        assert_eq!(status, LetterStatus::Resolved);
    }

    #[test]
    fn a_letter_is_open_until_it_has_a_note_and_again_once_its_replay_has_failed() {
        let replayed = LetterNote::Replayed(REPLAY);
        let dismissed = dismissed("a test");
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
    fn the_field_comes_from_its_header_and_from_the_message_only_without_one() {
        for (header, expected) in
            [(Some("data.total"), Some("data.total")), (Some(""), None), (None, Some("id"))]
        {
            let headers = [("reason", "malformed"), ("message", "`id` is null"), ("raw_position", "3:71")];
            let headers = headers.into_iter().chain(header.map(|field| (FIELD_HEADER, field)));
            let record = LetterRecord::read(headers.map(|(name, value)| (name, value.as_bytes()))).unwrap();
            assert_eq!(record.field.as_deref(), expected, "{header:?}");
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
