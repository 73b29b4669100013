//! A rule's fields, in one body.

use super::target::Slot;
use super::value::{Body, Element, Value};
use crate::json::Field;

/// The value of each slot that a rule maps, by the slot's number.
pub(crate) type Values = Vec<Option<Value>>;

#[derive(Clone, Copy)]
pub(super) struct Fields<'a, 'body> {
    pub values: &'a Values,
    pub body: &'a Body<'body>,
}

impl<'a> Fields<'a, '_> {
    pub(super) fn is_mapped(self, slot: Slot) -> bool {
        self.values[slot as usize].is_some()
    }

    /// One that is not mapped is absent.
    pub(super) fn get(self, slot: Slot) -> Field<'a> {
        self.within(slot, None)
    }

    pub(super) fn text(self, slot: Slot) -> Option<String> {
        self.get(slot).optional_text()
    }

    pub(super) fn within<'b>(self, slot: Slot, element: Option<&'b Element>) -> Field<'b>
    where
        'a: 'b,
    {
        match &self.values[slot as usize] {
            Some(value) => self.body.get(value, element),
            None => self.body.absent(),
        }
    }
}
