//! A body, its objects and their fields, each of which knows its path.

use std::borrow::Cow;
use std::cell::RefCell;
use std::fmt;

use hookfold_schemas::Reason;

use super::outline::{Outline, Span, spans_of};
use super::pointer::Tree;
use super::split::{self, Problem};
use crate::Unreadable;

const MAX_WARNINGS: usize = 32;

pub(crate) struct Document<'a> {
    text: Cow<'a, str>,
    spans: Vec<Span>,
    is_utf16: bool,
    warnings: RefCell<Vec<String>>,
}

#[derive(Clone)]
pub(crate) struct Object<'a> {
    fields: split::Members<'a>,
    path: Path<'a>,
    document: &'a Document<'a>,
}

#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    /// The value's JSON text; `None` if the field is absent.
    raw: Option<&'a str>,
    path: Path<'a>,
    document: &'a Document<'a>,
}

/// What becomes of a delivery when a field is absent or cannot be read. Null and blank count as absent.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Strictness {
    /// The delivery is malformed in both cases.
    Required,
    /// The field may be absent. An unreadable value makes the delivery malformed, since it could give the wrong goods
    /// away.
    ValidIfPresent,
    /// The field may be absent, and an unreadable value is left out with a warning.
    Optional,
}

impl Strictness {
    /// Applies this strictness only to a completion or a refund. No other event is worth a dead letter, so there the
    /// field is optional.
    pub(crate) fn when(self, moves_goods_or_money: bool) -> Self {
        if moves_goods_or_money { self } else { Self::Optional }
    }
}

#[derive(Clone, Copy)]
enum Path<'a> {
    Root,
    Key(&'a Path<'a>, &'a str),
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
        Self { spans: spans_of(&text), text, is_utf16, warnings: RefCell::new(warnings) }
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    fn outline(&self) -> Outline<'_> {
        Outline { text: &self.text, spans: &self.spans }
    }

    fn whole(&self) -> Field<'_> {
        Field { raw: Some(&self.text), path: Path::Root, document: self }
    }

    pub(crate) fn check_depth(&self) -> Result<(), Unreadable> {
        if !self.spans.is_empty() {
            return Ok(());
        }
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

impl<'a> Object<'a> {
    /// Prepares the object for following pointers. The returned field only supplies the path and the document for what
    /// they find.
    pub(crate) fn into_tree(self) -> (Field<'a>, Tree<'a>) {
        (
            Field { raw: None, path: self.path, document: self.document },
            Tree::of_object(self.fields, self.document.outline()),
        )
    }

    pub(crate) fn get(&self, name: &'static str) -> Field<'_> {
        let raw = split::field(&self.fields, name);
        Field { raw, path: Path::Key(&self.path, name), document: self.document }
    }

    /// The first of these spellings that has a value.
    pub(crate) fn any(&self, names: &[&'static str]) -> Field<'_> {
        let mut fields = names.iter().map(|name| self.get(name));
        fields.find(Field::is_present).unwrap_or_else(|| self.get(names[0]))
    }
}

impl<'a> Field<'a> {
    /// The value's JSON text, unless it is absent or null.
    pub(crate) fn value(&self) -> Option<&'a str> {
        self.raw.filter(|raw| *raw != "null")
    }

    pub(crate) fn is_null(&self) -> bool {
        self.raw == Some("null")
    }

    /// Absent, null, or nothing but white space.
    pub(crate) fn is_blank(&self) -> bool {
        match self.value().map(str::as_bytes) {
            None => true,
            Some([b'"', b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z', ..]) => false,
            Some(_) => self.string().is_some_and(|text| text.trim().is_empty()),
        }
    }

    pub(crate) fn is_present(&self) -> bool {
        !self.is_blank() && !self.is_empty_container()
    }

    /// Some languages write an empty object as `[]`, and others an empty array as `{}`.
    fn is_empty_container(&self) -> bool {
        matches!(self.json().as_bytes(), [b'[' | b'{', inside @ .., _] if trim(inside).is_empty())
    }

    pub(crate) fn is_number(&self) -> bool {
        self.json().starts_with(|first: char| first == '-' || first.is_ascii_digit())
    }

    pub(crate) fn json(&self) -> &'a str {
        self.raw.unwrap_or("null")
    }

    pub(super) fn string(&self) -> Option<Cow<'a, str>> {
        split::string(self.json())
    }

    pub(super) fn scalar(&self) -> Result<Cow<'a, str>, Problem> {
        split::scalar(self.json())
    }

    /// Reads a field that decides what is paid or delivered, or to whom. A damaged character makes the field unreadable
    /// on any event, since its value may still be in the state when the order completes.
    pub(crate) fn read<T>(
        &self,
        strictness: Strictness,
        read: impl FnOnce(&Self) -> Result<T, Problem>,
    ) -> Result<Option<T>, Unreadable> {
        let undamaged = |field: &Self| match field.string() {
            Some(text) if !text.is_ascii() && text.contains(char::REPLACEMENT_CHARACTER) => {
                Err("has a damaged character".into())
            }
            _ => read(field),
        };
        match strictness {
            Strictness::Optional => Ok(self.optional(undamaged)),
            Strictness::ValidIfPresent if self.is_blank() => Ok(None),
            Strictness::ValidIfPresent | Strictness::Required => self.required(undamaged).map(Some),
        }
    }

    /// Reads a field without which there can be no event.
    pub(crate) fn required<T>(
        &self,
        read: impl FnOnce(&Self) -> Result<T, Problem>,
    ) -> Result<T, Unreadable> {
        if self.is_blank() {
            return Err(self.missing());
        }
        read(self).map_err(|problem| self.malformed(&problem))
    }

    pub(crate) fn optional<T>(&self, read: impl FnOnce(&Self) -> Result<T, Problem>) -> Option<T> {
        if self.is_blank() {
            return None;
        }
        read(self).inspect_err(|problem| self.warn(problem)).ok()
    }

    /// Adds a line to the event's warnings. It must not quote the value.
    pub(crate) fn warn(&self, problem: &str) {
        let mut warnings = self.document.warnings.borrow_mut();
        if warnings.len() < MAX_WARNINGS {
            warnings.push(self.describe(problem));
        }
    }

    pub(crate) fn object(&self) -> Result<Object<'a>, Unreadable> {
        self.required(Self::split)
    }

    pub(crate) fn read_object(&self, strictness: Strictness) -> Result<Option<Object<'a>>, Unreadable> {
        let is_absent =
            self.json().starts_with('[') && self.is_empty_container() && strictness != Strictness::Required;
        if is_absent { Ok(None) } else { self.read(strictness, Self::split) }
    }

    pub(crate) fn optional_object(&self) -> Option<Object<'a>> {
        self.read_object(Strictness::Optional).unwrap_or_default()
    }

    fn split(&self) -> Result<Object<'a>, Problem> {
        Ok(Object {
            fields: self.document.outline().object(self.json())?,
            path: self.path,
            document: self.document,
        })
    }

    /// The elements of an array. An empty object has none.
    pub(crate) fn elements(
        &self,
        strictness: Strictness,
    ) -> Result<impl Iterator<Item = Field<'_>>, Unreadable> {
        let split = |field: &Self| {
            if field.is_empty_container() {
                Ok(Vec::new())
            } else {
                field.document.outline().array(field.json())
            }
        };
        let elements = self.read(strictness, split)?.unwrap_or_default().into_iter().enumerate();
        Ok(elements.map(|(index, raw)| Field {
            raw: Some(raw),
            path: Path::Index(&self.path, index),
            ..*self
        }))
    }

    /// This field with other JSON text in place of its value.
    pub(crate) fn holding<'b>(&'b self, json: &'b str) -> Field<'b> {
        Field { raw: Some(json), ..*self }
    }

    /// Makes the field that a pointer has found below this one.
    pub(crate) fn descendant<'b>(&'b self, name: &'b str, raw: Option<&'b str>) -> Field<'b> {
        Field { raw, path: Path::Key(&self.path, name), document: self.document }
    }

    fn missing(&self) -> Unreadable {
        self.malformed(match self.raw {
            None => "is missing",
            Some("null") => "is null",
            Some(_) => "is blank",
        })
    }

    fn malformed(&self, problem: &str) -> Unreadable {
        self.error(Reason::Malformed, problem)
    }

    /// The error for a type or status that this release does not know.
    pub(crate) fn unsupported(&self, value: &str) -> Unreadable {
        self.unsupported_because(&format!("is {}, which is not supported", quote(value)))
    }

    pub(crate) fn unsupported_because(&self, problem: &str) -> Unreadable {
        self.error(Reason::Unsupported, problem)
    }

    fn error(&self, reason: Reason, problem: &str) -> Unreadable {
        let field = match self.path {
            Path::Root => None,
            path => Some(path.to_string()),
        };
        Unreadable { reason, message: self.describe(problem), field }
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
