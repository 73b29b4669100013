//! A forgiving view of a JSON body, in which every field knows its path and a number keeps its digits.
//!
//! serde_json checks the syntax and splits one level at a time; `read` interprets the pieces.

pub(crate) mod dates;
pub(crate) mod read;
mod split;

use std::borrow::Cow;
use std::cell::RefCell;
use std::fmt;

use hookfold_schemas::Reason;

use crate::Unreadable;
use read::Problem;

const MAX_WARNINGS: usize = 32;

pub(crate) struct Document<'a> {
    text: Cow<'a, str>,
    is_utf16: bool,
    warnings: RefCell<Vec<String>>,
}

pub(crate) struct Object<'a> {
    fields: split::Fields<'a>,
    path: Path<'a>,
    warnings: &'a RefCell<Vec<String>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    /// The value's JSON text; `None` if the field is absent.
    raw: Option<&'a str>,
    path: Path<'a>,
    warnings: &'a RefCell<Vec<String>>,
}

#[derive(Clone, Copy)]
enum Path<'a> {
    Root,
    Key(&'a Path<'a>, &'static str),
    Index(&'a Path<'a>, usize),
}

/// Removes ASCII white space from both ends.
pub(crate) fn trim(mut bytes: &[u8]) -> &[u8] {
    while let [b' ' | b'\t'..=b'\r', rest @ ..] | [rest @ .., b' ' | b'\t'..=b'\r'] = bytes {
        bytes = rest;
    }
    bytes
}

/// A short, escaped copy of outside text, for a message.
pub(crate) fn quote(text: &str) -> String {
    let short: String = text.chars().take(64).collect();
    format!("{short:?}{}", if short.len() < text.len() { "…" } else { "" })
}

impl<'a> Document<'a> {
    pub(crate) fn new(body: &'a [u8]) -> Self {
        let body = trim(body);
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let mut warnings = Vec::new();
        let text = str::from_utf8(body).map(Cow::Borrowed).unwrap_or_else(|_| {
            warnings.push("the body has bytes that are not UTF-8; each became U+FFFD".to_owned());
            String::from_utf8_lossy(body)
        });
        let is_utf16 = matches!(body, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, b'{', ..] | [b'{', 0, ..]);
        Self { text, is_utf16, warnings: RefCell::new(warnings) }
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    fn whole(&self) -> Field<'_> {
        Field { raw: Some(&self.text), path: Path::Root, warnings: &self.warnings }
    }

    pub(crate) fn check_depth(&self) -> Result<(), Unreadable> {
        split::check_depth(&self.text).map_err(|problem| self.whole().malformed(&problem))
    }

    pub(crate) fn root(&self) -> Result<Object<'_>, Unreadable> {
        if self.is_utf16 {
            return Err(self.whole().malformed("is UTF-16 or UTF-32; JSON must be UTF-8"));
        }
        self.whole().object()
    }

    pub(crate) fn into_warnings(self) -> Vec<String> {
        self.warnings.into_inner()
    }
}

impl Object<'_> {
    /// Of a repeated key, the last counts, as in JavaScript.
    pub(crate) fn get(&self, name: &'static str) -> Field<'_> {
        let raw = self.fields.iter().rev().find(|(key, _)| **key == *name.as_bytes()).map(|(_, raw)| *raw);
        Field { raw, path: Path::Key(&self.path, name), warnings: self.warnings }
    }

    /// The first of these spellings that has a value.
    pub(crate) fn any(&self, names: &[&'static str]) -> Field<'_> {
        let mut fields = names.iter().map(|name| self.get(name));
        fields.find(|field| field.value().is_some()).unwrap_or_else(|| self.get(names[0]))
    }
}

impl<'a> Field<'a> {
    fn value(&self) -> Option<&'a str> {
        self.raw.filter(|raw| *raw != "null")
    }

    pub(crate) fn is_null(&self) -> bool {
        self.raw == Some("null")
    }

    /// A field without which there is no event.
    pub(crate) fn required<T>(
        &self,
        read: impl FnOnce(&'a str) -> Result<T, Problem>,
    ) -> Result<T, Unreadable> {
        self.exact(read)?.ok_or_else(|| self.missing())
    }

    /// A field that may be absent but must not be wrong, as any amount.
    pub(crate) fn exact<T>(
        &self,
        read: impl FnOnce(&'a str) -> Result<T, Problem>,
    ) -> Result<Option<T>, Unreadable> {
        self.value().map(read).transpose().map_err(|problem| self.malformed(&problem))
    }

    /// A field that is left out, with a warning, if it cannot be read.
    pub(crate) fn optional<T>(&self, read: impl FnOnce(&'a str) -> Result<T, Problem>) -> Option<T> {
        self.exact(read).unwrap_or_else(|unreadable| {
            let mut warnings = self.warnings.borrow_mut();
            if warnings.len() < MAX_WARNINGS {
                warnings.push(unreadable.message);
            }
            None
        })
    }

    pub(crate) fn optional_text(&self) -> Option<String> {
        self.optional(read::text)
    }

    pub(crate) fn object(&self) -> Result<Object<'a>, Unreadable> {
        self.required(|raw| self.split(raw))
    }

    pub(crate) fn exact_object(&self) -> Result<Option<Object<'a>>, Unreadable> {
        self.exact(|raw| self.split(raw))
    }

    pub(crate) fn optional_object(&self) -> Option<Object<'a>> {
        self.optional(|raw| self.split(raw))
    }

    fn split(&self, raw: &'a str) -> Result<Object<'a>, Problem> {
        Ok(Object { fields: split::object(raw)?, path: self.path, warnings: self.warnings })
    }

    /// The elements of an optional array.
    pub(crate) fn elements(&self) -> impl Iterator<Item = Field<'_>> {
        let elements = self.optional(split::array).unwrap_or_default().into_iter().enumerate();
        elements.map(|(index, raw)| Field { raw: Some(raw), path: Path::Index(&self.path, index), ..*self })
    }

    /// This field with other JSON text in place of its value.
    pub(crate) fn holding<'b>(&'b self, json: &'b str) -> Field<'b> {
        Field { raw: Some(json), ..*self }
    }

    pub(crate) fn missing(&self) -> Unreadable {
        self.malformed(if self.is_null() { "is null" } else { "is missing" })
    }

    pub(crate) fn malformed(&self, problem: &str) -> Unreadable {
        Unreadable { reason: Reason::Malformed, message: self.describe(problem) }
    }

    /// For a type or status that this release does not know.
    pub(crate) fn unsupported(&self, value: &str) -> Unreadable {
        let message = self.describe(&format!("is {}, which is not supported", quote(value)));
        Unreadable { reason: Reason::Unsupported, message }
    }

    fn describe(&self, problem: &str) -> String {
        match self.path {
            Path::Root => format!("the body {problem}"),
            path => format!("`{path}` {problem}"),
        }
    }
}

impl fmt::Display for Path<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root => Ok(()),
            Self::Key(Self::Root, name) => f.write_str(name),
            Self::Key(parent, name) => write!(f, "{parent}.{name}"),
            Self::Index(parent, index) => write!(f, "{parent}[{index}]"),
        }
    }
}
