//! The dead letters in the index. `LetterStatus::of` decides which are open, as it does for the commands.

use hookfold_operations::LetterStatus;
use hookfold_schemas::{RawPosition, Reason, Timestamp};
use hookfold_state::replays::{Dismissal, LetterNote};
use rusqlite::{Connection, OptionalExtension, Result, params};

use super::batch::LetterAttempt;
use super::columns::{optional_time, parsed, time};
use crate::answers::PAGE;

const MAX_GROUPS: i64 = 200;
const MAX_MESSAGE_CHARACTERS: usize = 1000;

/// What the letters of a group share.
pub(crate) struct GroupId {
    pub source: String,
    pub reason: Reason,
    /// The field at fault. It is empty if no one field is at fault.
    pub field: String,
}

pub(crate) struct Group {
    pub id: GroupId,
    pub count: i64,
    pub latest: OpenLetter,
}

pub(crate) struct OpenLetter {
    pub name: RawPosition,
    pub key: String,
    pub message: String,
    pub received_at: Timestamp,
}

pub(crate) struct IndexedLetter {
    /// The delivery's first place in `raw`, by which the commands know it.
    pub name: RawPosition,
    pub reason: Reason,
    pub status: LetterStatus,
    pub note: Option<LetterNote>,
}

pub(super) fn add_attempt(connection: &Connection, attempt: &LetterAttempt) -> Result<()> {
    let LetterAttempt { key, place, written_at, record } = attempt;
    let name = record.letter().to_string();
    let message: String = record.message.chars().take(MAX_MESSAGE_CHARACTERS).collect();
    connection
        .prepare_cached("INSERT OR REPLACE INTO failures VALUES (?, ?)")?
        .execute([&record.raw.to_string(), &name])?;
    // A replay may be on another partition, and so be read before the attempt that it followed.
    let sql = "INSERT INTO letters VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, 1) ON CONFLICT DO UPDATE
               SET key = ?2, reason = ?4, field = ?5, message = ?6, written_at = ?8, partition = ?9, offset = ?10
               WHERE ?11 AND ?8 >= written_at";
    connection.prepare_cached(sql)?.execute(params![
        name,
        key,
        record.source,
        record.reason.as_str(),
        record.field.as_deref().unwrap_or_default(),
        message,
        record.received_at.unwrap_or(*written_at).0,
        written_at.0,
        place.partition,
        place.offset,
        record.replay_of.is_some(),
    ])?;
    update_is_open(connection, record.letter())
}

pub(super) fn add_note(connection: &Connection, letter: RawPosition, note: &LetterNote) -> Result<()> {
    let (replay, dismissal) = match note {
        LetterNote::Replayed(replay) => (Some(replay.to_string()), None),
        LetterNote::Dismissed(dismissal) => (None, Some((dismissal.at.0, &dismissal.note))),
    };
    let (dismissed_at, comment) = dismissal.unzip();
    connection.prepare_cached("INSERT OR REPLACE INTO notes VALUES (?, ?, ?, ?)")?.execute(params![
        letter.to_string(),
        replay,
        dismissed_at,
        comment
    ])?;
    update_is_open(connection, letter)
}

fn update_is_open(connection: &Connection, letter: RawPosition) -> Result<()> {
    let (status, _) = status_of(connection, letter, |_| true)?;
    connection
        .prepare_cached("UPDATE letters SET is_open = ?2 WHERE letter = ?1 AND is_open != ?2")?
        .execute(params![letter.to_string(), status == LetterStatus::Open])?;
    Ok(())
}

fn status_of(
    connection: &Connection,
    letter: RawPosition,
    is_processed: impl FnOnce(RawPosition) -> bool,
) -> Result<(LetterStatus, Option<LetterNote>)> {
    let sql = "SELECT replay, dismissed_at, comment, replay IN (SELECT raw FROM failures) IS TRUE
               FROM notes WHERE letter = ?";
    let found = connection.prepare_cached(sql)?.query_one([letter.to_string()], |row| {
        let note = match optional_time(row, 1)? {
            Some(at) => LetterNote::Dismissed(Dismissal { at, note: row.get(2)? }),
            None => LetterNote::Replayed(parsed(row, 0)?),
        };
        Ok((note, row.get(3)?))
    });
    let (note, has_failed) = found.optional()?.unzip();
    Ok((LetterStatus::of(note.as_ref(), |_| has_failed == Some(true), is_processed), note))
}

/// Returns the letter that has this raw record as one of its attempts.
pub(super) fn letter_of(
    connection: &Connection,
    raw: RawPosition,
    is_processed: impl FnOnce(RawPosition) -> bool,
) -> Result<Option<IndexedLetter>> {
    let sql = "SELECT letter, reason FROM failures JOIN letters USING (letter) WHERE raw = ?";
    let found = connection
        .prepare_cached(sql)?
        .query_one([raw.to_string()], |row| Ok((parsed(row, 0)?, parsed(row, 1)?)));
    let Some((name, reason)) = found.optional()? else { return Ok(None) };
    let (status, note) = status_of(connection, name, is_processed)?;
    Ok(Some(IndexedLetter { name, reason, status, note }))
}

/// Returns the groups of open letters, beginning with the group that has the newest letter.
pub(super) fn groups(connection: &Connection) -> Result<Vec<Group>> {
    // SQLite takes `rowid` from the row that has the maximum.
    let sql = "SELECT letter, key, message, received_at, source, reason, field, count FROM letters JOIN (
                   SELECT rowid AS latest, max(received_at), count(*) AS count FROM letters WHERE is_open
                   GROUP BY source, reason, field
               ) ON letters.rowid = latest ORDER BY received_at DESC LIMIT ?";
    let group = |row: &rusqlite::Row| {
        let id = GroupId { source: row.get(4)?, reason: parsed(row, 5)?, field: row.get(6)? };
        Ok(Group { id, count: row.get(7)?, latest: open_letter(row)? })
    };
    connection.prepare(sql)?.query_map([MAX_GROUPS], group)?.collect()
}

/// Returns one page of letters, and one letter more if there is a further page.
pub(super) fn of_group(connection: &Connection, group: &GroupId, skipped: i64) -> Result<Vec<OpenLetter>> {
    let sql = "SELECT letter, key, message, received_at FROM letters
               WHERE is_open AND source = ? AND reason = ? AND field = ? ORDER BY received_at DESC LIMIT ? OFFSET ?";
    let arguments = params![group.source, group.reason.as_str(), group.field, PAGE as i64 + 1, skipped];
    connection.prepare(sql)?.query_map(arguments, open_letter)?.collect()
}

fn open_letter(row: &rusqlite::Row) -> Result<OpenLetter> {
    Ok(OpenLetter {
        name: parsed(row, 0)?,
        key: row.get(1)?,
        message: row.get(2)?,
        received_at: time(row, 3)?,
    })
}
