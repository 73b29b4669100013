//! JSON Pointers, followed so that each object or array is split only once.

use std::cell::RefCell;
use std::fmt;

use super::outline::Outline;
use super::split::{self, Members};

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Pointer {
    /// The names and indexes along the path, with `~0` and `~1` decoded.
    pub steps: Vec<String>,
}

/// A JSON value, and what has been split of it so far.
pub(crate) struct Tree<'a> {
    top: &'a str,
    outline: Outline<'a>,
    split: RefCell<Vec<(&'a str, Parts<'a>)>>,
}

enum Parts<'a> {
    Object(Members<'a>),
    Array(Vec<&'a str>),
    None,
}

impl Pointer {
    /// The path as messages show it, such as `data.items[0].id`.
    pub(crate) fn shown(&self) -> String {
        let mut shown = String::new();
        for step in &self.steps {
            match index(step) {
                Some(_) => shown.extend(["[", step, "]"]),
                None => shown.extend([if shown.is_empty() { "" } else { "." }, step]),
            }
        }
        shown
    }
}

/// This text is stored in the notes of keyings, so it must never change.
impl fmt::Display for Pointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.steps.iter().try_for_each(|step| write!(f, "/{}", step.replace('~', "~0").replace('/', "~1")))
    }
}

impl<'a> Tree<'a> {
    pub(crate) fn new(top: &'a str) -> Self {
        Self { top, outline: Outline::default(), split: RefCell::default() }
    }

    /// Makes the tree of an object that has already been split.
    pub(super) fn of_object(fields: Members<'a>, outline: Outline<'a>) -> Self {
        let top = "{}";
        let mut split = Vec::with_capacity(8);
        split.push((top, Parts::Object(fields)));
        Self { top, outline, split: RefCell::new(split) }
    }

    /// Returns the JSON text at `pointer`. A pointer that passes through a null finds null.
    pub(crate) fn get(&self, pointer: &Pointer) -> Option<&'a str> {
        let mut split = self.split.borrow_mut();
        pointer.steps.iter().try_fold(self.top, |raw, step| {
            if raw == "null" {
                return Some(raw);
            }
            let known = split.iter().position(|(whole, _)| std::ptr::eq(*whole, raw));
            let at = known.unwrap_or_else(|| {
                split.push((raw, Parts::of(raw, self.outline)));
                split.len() - 1
            });
            match &split[at].1 {
                Parts::Object(fields) => split::field(fields, step),
                Parts::Array(elements) => elements.get(index(step)?).copied(),
                Parts::None => None,
            }
        })
    }
}

impl<'a> Parts<'a> {
    fn of(raw: &'a str, outline: Outline<'a>) -> Self {
        match raw.as_bytes().first() {
            Some(b'{') => outline.object(raw).map_or(Self::None, Self::Object),
            Some(b'[') => outline.array(raw).map_or(Self::None, Self::Array),
            _ => Self::None,
        }
    }
}

fn index(step: &str) -> Option<usize> {
    step.parse().ok().filter(|_| step == "0" || !step.starts_with(['0', '+']))
}
