//! A rule's fields, in one body.

use super::target::Target;
use super::value::{Body, Element, Value};
use crate::json::Field;

/// The value of each slot that a rule maps, by the slot's number.
pub(crate) type Values = Vec<Option<Value>>;

#[derive(Clone, Copy)]
pub(super) struct MappedFields<'a, 'body> {
    pub values: &'a Values,
    pub body: &'a Body<'body>,
}

impl<'a> MappedFields<'a, '_> {
    pub(super) fn is_mapped(self, target: Target) -> bool {
        self.values[target.index].is_some()
    }

    /// One that is not mapped is absent.
    pub(super) fn get(self, target: Target) -> Field<'a> {
        self.within(target, None)
    }

    pub(super) fn text(self, target: Target) -> Option<String> {
        self.get(target).optional_text()
    }

    pub(super) fn within<'b>(self, target: Target, element: Option<&'b Element>) -> Field<'b>
    where
        'a: 'b,
    {
        match &self.values[target.index] {
            Some(value) => self.body.get(value, element),
            None => self.body.absent(),
        }
    }
}
