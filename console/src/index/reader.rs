//! Questions to the index. Outside text reaches SQLite only as a bound value, and FTS5 only as a digest.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use hookfold_operations::{Fact, Timeline};
use hookfold_schemas::{RawPosition, Timestamp};
use rusqlite::{Connection, OpenFlags, params};

use super::columns::{decoded, time};
use super::letters::{self, Group, GroupId, Letter, OpenLetter};
use super::terms::Term;
use super::writer::PROCESSED;
use crate::answers::PAGE;
use crate::error::Result;

const MAX_SOURCES: i64 = 256;
/// How many entries are looked through for the latest keys.
const RECENT_ENTRIES: i64 = 1000;

/// One view of the index, which later commits do not change.
pub(crate) struct Index {
    connection: Connection,
    processed: HashMap<i32, i64>,
}

#[derive(Default)]
pub(crate) struct SourceRow {
    pub received_at: Option<Timestamp>,
    pub open_letters: i64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unsettled {
    InConflict,
    PendingSince(Timestamp),
}

pub(crate) struct UnsettledOrder {
    pub key: String,
    pub since: Timestamp,
    pub summary: String,
}

impl Unsettled {
    /// Whether in conflict, and since when at the latest.
    fn bounds(self) -> (bool, i64) {
        match self {
            Self::InConflict => (true, i64::MAX),
            Self::PendingSince(time) => (false, time.0),
        }
    }
}

impl Index {
    pub(crate) fn open(file: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(file, flags)?;
        connection.execute_batch("BEGIN")?;
        let processed = connection
            .prepare("SELECT partition, next FROM offsets WHERE topic = ?")?
            .query_map([PROCESSED], |row| Ok((row.get(0)?, row.get(1)?)))?
            .collect::<rusqlite::Result<_>>()?;
        Ok(Self { connection, processed })
    }

    fn is_processed(&self, raw: RawPosition) -> bool {
        self.processed.get(&raw.partition).is_some_and(|next| raw.offset < *next)
    }

    /// From the key's latest facts, at most about `limit` of each kind, and whether those are all.
    pub(crate) fn timeline(&self, key: &str, limit: usize) -> Result<(Timeline, bool)> {
        let sql = "SELECT facts FROM terms JOIN entries ON id = terms.rowid
                   WHERE terms MATCH ? AND key = ? ORDER BY terms.rowid DESC";
        let mut statement = self.connection.prepare_cached(sql)?;
        let (mut entries, mut counts, mut is_whole) = (Vec::new(), HashMap::new(), true);
        for facts in statement.query_map([&Term::of(key).word(), key], |row| decoded::<Vec<Fact>>(row, 0))? {
            let facts = facts?;
            // An entry is of one topic. The topics are read one after another, so a limit on all facts
            // together could keep the deliveries and lose what became of them.
            let count = counts.entry(facts.first().map(std::mem::discriminant)).or_insert(0);
            if *count < limit {
                *count += facts.len();
                entries.push(facts);
            } else {
                is_whole = false;
            }
        }
        let facts = entries.into_iter().rev().flatten();
        Ok((Timeline::of(facts, |raw| self.is_processed(raw)), is_whole))
    }

    /// A page of the keys that `text` refers to, newest first, and the cursor of the next page.
    pub(crate) fn search(&self, text: &str, after: Option<i64>) -> Result<(Vec<String>, Option<i64>)> {
        // A pasted reference often brings a space along, but one may also really have it.
        let query = format!("({} OR {})", Term::of(text).word(), Term::of(text.trim()).word());
        let mut matches = self.connection.prepare(
            "SELECT id, key FROM terms JOIN entries ON id = terms.rowid
             WHERE terms MATCH ? AND terms.rowid < ? ORDER BY terms.rowid DESC",
        )?;
        let mut first_match = self.connection.prepare(
            "SELECT id FROM terms JOIN entries ON id = terms.rowid
             WHERE terms MATCH ? AND key = ? ORDER BY terms.rowid LIMIT 1",
        )?;
        let (mut keys, mut firsts, mut cursor) = (Vec::new(), HashMap::new(), None);
        let rows = matches
            .query_map(params![query, after.unwrap_or(i64::MAX)], |row| Ok((row.get(0)?, row.get(1)?)));
        for row in rows? {
            let (id, key): (i64, String) = row?;
            // A key is listed at its first match alone, which later deliveries do not move between pages.
            if !firsts.contains_key(&key) {
                let of_key = format!("{query} AND {}", Term::of(&key).word());
                firsts
                    .insert(key.clone(), first_match.query_one([&of_key, &key], |row| row.get::<_, i64>(0))?);
            }
            if firsts[&key] != id {
                continue;
            }
            if keys.len() == PAGE {
                return Ok((keys, cursor));
            }
            keys.push(key);
            cursor = Some(id);
        }
        Ok((keys, None))
    }

    /// The keys that were last written to, latest first.
    pub(crate) fn recent_keys(&self, count: i64) -> Result<Vec<String>> {
        let sql = "SELECT key FROM (SELECT key, written_at FROM entries ORDER BY written_at DESC LIMIT ?)
                   GROUP BY key ORDER BY max(written_at) DESC LIMIT ?";
        let mut statement = self.connection.prepare(sql)?;
        let keys = statement.query_map([RECENT_ENTRIES, count], |row| row.get(0))?;
        Ok(keys.collect::<rusqlite::Result<_>>()?)
    }

    /// Every source that has a delivery or an open letter.
    pub(crate) fn sources(&self) -> Result<BTreeMap<String, SourceRow>> {
        let mut sources = BTreeMap::<String, SourceRow>::new();
        let mut deliveries = self
            .connection
            .prepare("SELECT name, received_at FROM sources ORDER BY received_at DESC LIMIT ?")?;
        for row in deliveries.query_map([MAX_SOURCES], |row| Ok((row.get(0)?, time(row, 1)?)))? {
            let (name, received_at) = row?;
            sources.entry(name).or_default().received_at = Some(received_at);
        }
        let mut letters = self
            .connection
            .prepare("SELECT source, count(*) FROM letters WHERE is_open GROUP BY source LIMIT ?")?;
        for row in letters.query_map([MAX_SOURCES], |row| Ok((row.get(0)?, row.get(1)?)))? {
            let (name, count) = row?;
            sources.entry(name).or_default().open_letters = count;
        }
        Ok(sources)
    }

    pub(crate) fn count_unsettled(&self, which: Unsettled) -> Result<i64> {
        let sql = "SELECT count(*) FROM unsettled WHERE is_conflict = ? AND since <= ?";
        Ok(self.connection.query_one(sql, which.bounds(), |row| row.get(0))?)
    }

    /// Latest first. One more than a page, if there is another.
    pub(crate) fn unsettled(&self, which: Unsettled, skipped: i64) -> Result<Vec<UnsettledOrder>> {
        let sql = "SELECT key, since, summary FROM unsettled WHERE is_conflict = ? AND since <= ?
                   ORDER BY since DESC LIMIT ? OFFSET ?";
        let (is_conflict, since) = which.bounds();
        let mut statement = self.connection.prepare(sql)?;
        let orders = statement.query_map((is_conflict, since, PAGE as i64 + 1, skipped), |row| {
            Ok(UnsettledOrder { key: row.get(0)?, since: time(row, 1)?, summary: row.get(2)? })
        })?;
        Ok(orders.collect::<rusqlite::Result<_>>()?)
    }

    pub(crate) fn letter_of(&self, raw: RawPosition) -> Result<Option<Letter>> {
        Ok(letters::letter_of(&self.connection, raw, |replay| self.is_processed(replay))?)
    }

    pub(crate) fn letter_groups(&self) -> Result<Vec<Group>> {
        Ok(letters::groups(&self.connection)?)
    }

    pub(crate) fn letters(&self, group: &GroupId, skipped: i64) -> Result<Vec<OpenLetter>> {
        Ok(letters::of_group(&self.connection, group, skipped)?)
    }
}
