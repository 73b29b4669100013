//! A TOML value that knows its key and line, so that every error can name them.

use sha2::{Digest, Sha256};
use toml::de::DeValue;

use super::keys::{KeySpec, MAX_TEXT_BYTES, Shape};
use crate::json::quote;

/// What is wrong with a definition, and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct DefinitionError {
    pub line: usize,
    pub problem: String,
}

pub(super) type Result<T> = std::result::Result<T, DefinitionError>;

#[derive(Clone)]
pub(super) struct Node<'a> {
    file: &'a str,
    value: &'a DeValue<'a>,
    /// The byte offset at which it starts in the file.
    start: usize,
    /// Its dotted key, such as `signature.time`.
    path: String,
}

/// A table whose keys have been checked.
pub(super) struct Table<'a> {
    entries: Vec<(&'a str, Node<'a>)>,
    keys: &'static [KeySpec],
}

pub(super) fn line_at(file: &str, start: usize) -> usize {
    1 + file.bytes().take(start).filter(|byte| *byte == b'\n').count()
}

impl<'a> Node<'a> {
    pub(super) fn top(file: &'a str, value: &'a DeValue<'a>) -> Self {
        Self { file, value, start: 0, path: String::new() }
    }

    pub(super) fn line(&self) -> usize {
        line_at(self.file, self.start)
    }

    pub(super) fn error(&self, problem: impl std::fmt::Display) -> DefinitionError {
        let separator = if self.path.is_empty() { "" } else { ": " };
        DefinitionError { line: self.line(), problem: format!("{}{separator}{problem}", self.path) }
    }

    pub(super) fn ensure(&self, holds: bool, problem: impl std::fmt::Display) -> Result<()> {
        if holds { Ok(()) } else { Err(self.error(problem)) }
    }

    pub(super) fn is_table(&self) -> bool {
        self.value.is_table()
    }

    pub(super) fn is_text(&self) -> bool {
        self.value.is_str()
    }

    /// Reads text of any length, with any characters.
    pub(super) fn long_text(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.error("write text, in quotes"))
    }

    pub(super) fn text(&self) -> Result<&'a str> {
        self.plain(self.long_text()?)
    }

    /// Reads short text that is only displayed, and so may have any characters.
    pub(super) fn display_text(&self) -> Result<&'a str> {
        self.short(self.long_text()?)
    }

    fn short<'t>(&self, text: &'t str) -> Result<&'t str> {
        self.ensure(text.len() <= MAX_TEXT_BYTES, format_args!("write at most {MAX_TEXT_BYTES} bytes"))?;
        Ok(text)
    }

    /// Refuses invisible characters. Pasting can bring them along, and they would keep a name from ever matching.
    pub(super) fn plain<'t>(&self, text: &'t str) -> Result<&'t str> {
        let is_unseen = |c: char| {
            c.is_control()
                || c.is_whitespace() && c != ' '
                || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}')
        };
        match self.short(text)?.chars().find(|c| is_unseen(*c)) {
            Some(c) => {
                Err(self.error(format!("it holds the invisible U+{:04X}; type it again", u32::from(c))))
            }
            None => Ok(text),
        }
    }

    pub(super) fn integer(&self) -> Option<i64> {
        self.value.as_integer().and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok())
    }

    pub(super) fn boolean(&self) -> Result<bool> {
        self.value.as_bool().ok_or_else(|| self.error("write true or false, without quotes"))
    }

    pub(super) fn choice(&self, choices: &[&'static str]) -> Result<&'static str> {
        let found = choices.iter().find(|choice| Some(**choice) == self.value.as_str());
        found.copied().ok_or_else(|| self.error(format!("write one of \"{}\"", choices.join("\", \""))))
    }

    /// Returns `None` if the value is not a list.
    pub(super) fn elements(&self, limit: usize) -> Result<Option<Vec<Self>>> {
        let Some(array) = self.value.as_array() else { return Ok(None) };
        self.ensure(array.len() <= limit, format_args!("list at most {limit}"))?;
        let element = |it: &'a toml::Spanned<DeValue<'a>>| Self {
            value: it.get_ref(),
            start: it.span().start,
            ..self.clone()
        };
        Ok(Some(array.iter().map(element).collect()))
    }

    pub(super) fn one_or_more(&self, limit: usize) -> Result<Vec<Self>> {
        let elements = self.elements(limit)?.unwrap_or_else(|| vec![self.clone()]);
        self.ensure(!elements.is_empty(), "list at least one")?;
        Ok(elements)
    }

    /// Returns a table's entries sorted by name, whatever their order in the file.
    pub(super) fn entries(&self, limit: usize) -> Result<Vec<(&'a str, Self)>> {
        let table = self.value.as_table().ok_or_else(|| self.error("write a table, such as { key = … }"))?;
        self.ensure(table.len() <= limit, format_args!("write at most {limit} entries"))?;
        let mut entries = Vec::new();
        for (key, value) in table {
            let name: &str = key.get_ref();
            let is_bare =
                name.len() <= 64 && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"_-".contains(&it));
            let shown = if is_bare && !name.is_empty() { name.to_owned() } else { quote(name) };
            let path = if self.path.is_empty() { shown } else { format!("{}.{shown}", self.path) };
            entries.push((
                name,
                Self { file: self.file, value: value.get_ref(), start: key.span().start, path },
            ));
        }
        entries.sort_by_key(|(name, _)| *name);
        Ok(entries)
    }

    pub(super) fn table(&self, keys: &'static [KeySpec]) -> Result<Table<'a>> {
        let entries = self.entries(usize::MAX)?;
        if let Some((name, node)) = entries.iter().find(|(name, _)| keys.iter().all(|key| key.name != *name))
        {
            return Err(node.unknown(name, keys.iter().map(|key| key.name)));
        }
        self.table_with_others(keys)
    }

    /// Like `table`, but allows further keys, which the caller must check.
    pub(super) fn table_with_others(&self, keys: &'static [KeySpec]) -> Result<Table<'a>> {
        let table = Table { entries: self.entries(usize::MAX)?, keys };
        match keys.iter().find(|key| key.is_required && table.get(key.name).is_none()) {
            Some(KeySpec { name, about, .. }) => {
                Err(self.error(format!("`{name}` is missing; add it: {about}")))
            }
            None => Ok(table),
        }
    }

    pub(super) fn unknown<'k>(&self, name: &str, known: impl Iterator<Item = &'k str>) -> DefinitionError {
        let mut known: Vec<_> = known.collect();
        known.dedup();
        let is_near =
            |known: &&&str| name.len() <= 64 && strsim::osa_distance(&name.to_lowercase(), known) <= 2;
        let nearest = known.iter().filter(is_near).min_by_key(|known| strsim::osa_distance(name, known));
        let is_of_the_top = !self.path.is_empty() && super::keys::TOP.iter().any(|key| key.name == name);
        self.error(match nearest {
            _ if is_of_the_top => {
                "this key belongs at the top of the file; move it above the first [table]".into()
            }
            Some(nearest) => format!("there is no such key; did you mean `{nearest}`?"),
            None => format!("there is no such key; use one of {}", known.join(", ")),
        })
    }

    /// A digest of a table without its key `skipped`. Layout and comments do not affect it. It is stored in raw
    /// records.
    pub(super) fn digest(&self, skipped: &str) -> Result<u64> {
        let mut hasher = Sha256::new();
        for (name, node) in self.entries(usize::MAX)?.iter().filter(|(name, _)| *name != skipped) {
            node.hash(name, &mut hasher)?;
        }
        Ok(u64::from_be_bytes(*hasher.finalize().first_chunk().expect("a digest has 32 bytes")))
    }

    fn hash(&self, name: &str, hasher: &mut Sha256) -> Result<()> {
        hasher.update([name.as_bytes(), b"\0"].concat());
        if self.is_table() {
            self.entries(usize::MAX)?.iter().try_for_each(|(name, node)| node.hash(name, hasher))?;
        } else if let Some(elements) = self.elements(usize::MAX)? {
            elements.iter().try_for_each(|node| node.hash("", hasher))?;
        } else {
            let number = self.integer().or(self.value.as_bool().map(i64::from)).map(|it| format!("#{it}"));
            hasher.update(self.value.as_str().or(number.as_deref()).unwrap_or_default());
        }
        hasher.update(b"\x01");
        Ok(())
    }
}

impl<'a> Table<'a> {
    pub(super) fn get(&self, name: &str) -> Option<&Node<'a>> {
        debug_assert!(self.keys.iter().any(|key| key.name == name), "`{name}` is not listed in keys.rs");
        self.entries.iter().find(|(own, _)| *own == name).map(|(_, node)| node)
    }

    pub(super) fn required(&self, name: &str) -> &Node<'a> {
        self.get(name).expect("required keys have been checked")
    }

    pub(super) fn text(&self, name: &str) -> Result<Option<&'a str>> {
        self.get(name).map(Node::text).transpose()
    }

    pub(super) fn choice(&self, name: &str) -> Result<Option<&'static str>> {
        let Some(Shape::Choice(choices)) = self.keys.iter().find(|key| key.name == name).map(|key| key.shape)
        else {
            unreachable!("`{name}` is listed as a choice")
        };
        self.get(name).map(|node| node.choice(choices)).transpose()
    }
}
