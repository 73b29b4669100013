//! Reads pointers, values and conditions.

use super::keys::{self, MAX_CHOICES, MAX_PARTS};
use super::node::{Node, Result};
use crate::json::pointer::Pointer;
use crate::json::quote;
use crate::mapping::value::{Condition, Location, LookUp, Predicate, Selector, Value};

/// What a clause can refer to.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    /// Where `./` starts. It is `None` inside `items`, where `./` starts from each of the order's lines.
    pub at: Option<&'a Pointer>,
    /// The signed headers.
    pub headers: &'a [String],
}

/// `text` is empty, or begins with a slash.
fn steps(node: &Node, text: &str) -> Result<Vec<String>> {
    let mut steps = Vec::new();
    for step in text.split('/').skip(1) {
        let is_escaped = step.split('~').skip(1).all(|after| after.starts_with(['0', '1']));
        node.ensure(is_escaped, "in a pointer, write ~ as ~0 and a / within a name as ~1")?;
        node.ensure(!step.is_empty() && step == step.trim(), "remove the extra / or space from the pointer")?;
        node.ensure(step != "*", "a pointer has no wildcards; use an index, a look-up or `items.each`")?;
        steps.push(step.replace("~1", "/").replace("~0", "~"));
    }
    node.ensure(steps.len() <= MAX_PARTS, format!("a pointer has at most {MAX_PARTS} steps"))?;
    Ok(steps)
}

/// Reads a pointer that starts from the top of the body. `""` is the whole body.
pub(super) fn absolute(node: &Node) -> Result<Pointer> {
    let text = node.text()?;
    node.ensure(text.is_empty() || text.starts_with('/'), "write a pointer from the top, such as \"/data\"")?;
    Ok(Pointer { steps: steps(node, text)? })
}

/// Reads `.` or `./…`, and returns `None` for any other text.
fn relative(node: &Node, text: &str) -> Result<Option<Pointer>> {
    let rest = text.strip_prefix('.').filter(|rest| rest.is_empty() || rest.starts_with('/'));
    rest.map(|rest| Ok(Pointer { steps: steps(node, rest)? })).transpose()
}

fn in_element(node: &Node) -> Result<Pointer> {
    relative(node, node.text()?)?
        .ok_or_else(|| node.error("write a pointer from the element, such as \"./id\""))
}

/// Reads text, a whole number or a boolean, in the form in which it is compared.
pub(super) fn word(node: &Node) -> Result<String> {
    match (node.integer(), node.boolean()) {
        (Some(number), _) => Ok(number.to_string()),
        (_, Ok(boolean)) => Ok(boolean.to_string()),
        _ if node.is_text() => Ok(node.text()?.trim().to_ascii_lowercase()),
        _ => Err(node.error("write text in quotes, a whole number, true or false")),
    }
}

fn words(node: &Node) -> Result<Vec<String>> {
    let mut words = node.one_or_more(MAX_CHOICES)?.iter().map(word).collect::<Result<Vec<_>>>()?;
    words.sort();
    Ok(words)
}

impl Scope<'_> {
    pub(super) fn value(self, node: &Node) -> Result<Value> {
        let selectors = node.one_or_more(MAX_PARTS)?;
        selectors
            .iter()
            .map(|selector| self.location(selector).map(Selector::new))
            .collect::<Result<_>>()
            .map(Value)
    }

    /// Reads a value that must come from the request. If it is a constant, the error is `why`.
    pub(super) fn varying(self, node: &Node, why: &str) -> Result<Value> {
        for selector in node.one_or_more(MAX_PARTS)? {
            selector.ensure(!matches!(self.location(&selector)?, Location::Constant(_)), why)?;
        }
        self.value(node)
    }

    fn location(self, node: &Node) -> Result<Location> {
        if node.is_text() {
            return self.reference(node, node.text()?);
        }
        node.ensure(node.is_table(), "write a pointer such as \"./id\", or a constant as { value = … }")?;
        let entries = node.entries(usize::MAX)?;
        if entries.iter().any(|(name, _)| keys::LOOK_UP.iter().any(|key| key.name == *name)) {
            return self.look_up(node);
        }
        let constant = node.table(keys::CONSTANT)?.required("value").clone();
        if let Some(number) = constant.integer() {
            return Ok(Location::Constant(number.to_string()));
        }
        constant.ensure(constant.is_text(), "write a whole number, or anything else in quotes")?;
        constant.ensure(
            !constant.text()?.trim().is_empty(),
            "a blank constant would count as absent; write a value",
        )?;
        Ok(Location::Constant(serde_json::Value::from(constant.text()?).to_string()))
    }

    fn look_up(self, node: &Node) -> Result<Location> {
        node.ensure(self.at.is_some(), "a look-up cannot stand inside `items`; use a pointer")?;
        let table = node.table(keys::LOOK_UP)?;
        let array = table.required("find");
        let equals = table.required("equals");
        let Location::Body(find) = self.reference(array, array.text()?)? else {
            return Err(array.error("write a pointer to an array"));
        };
        let wanted = self.location(equals)?;
        equals.ensure(!matches!(wanted, Location::LookUp(_)), "look-ups do not nest; use a pointer")?;
        let key = in_element(table.required("where"))?;
        let take = in_element(table.required("take"))?;
        Ok(Location::LookUp(LookUp { find, key, equals: Selector::new(wanted), take }.into()))
    }

    /// Reads a pointer or the name of a header.
    fn reference(self, node: &Node, text: &str) -> Result<Location> {
        if let Some(name) = text.strip_prefix("header:").map(str::to_ascii_lowercase) {
            node.ensure(
                self.headers.contains(&name),
                format!(
                    "only a signed header may decide anything, so `signature.signed` must hold {{header:{name}}}, \
                     with literal text between all placeholders; otherwise read the body"
                ),
            )?;
            return Ok(Location::Header(name));
        }
        if text.starts_with('/') {
            return Ok(Location::Body(Pointer { steps: steps(node, text)? }));
        }
        match (relative(node, text)?, self.at) {
            (Some(pointer), None) => Ok(Location::Element(pointer)),
            (Some(pointer), Some(at)) if !at.steps.is_empty() || !pointer.steps.is_empty() => {
                Ok(Location::Body(Pointer { steps: [&at.steps[..], &pointer.steps].concat() }))
            }
            _ => Err(node.error(format!(
                "{} is not a pointer to a field; write \"/a/b\" from the top or \"./b\" from `at`, \
                 or a constant as {{ value = … }}",
                quote(text)
            ))),
        }
    }

    pub(super) fn conditions(self, node: &Node) -> Result<Vec<Condition>> {
        let mut conditions = Vec::new();
        for (subject, predicate) in node.entries(MAX_PARTS)? {
            let subject = Selector::new(self.reference(&predicate, predicate.plain(subject)?)?);
            conditions.push(Condition { subject, predicate: read_predicate(&predicate)? });
        }
        node.ensure(
            !conditions.is_empty(),
            "write a condition such as { \"./status\" = \"paid\" }, or remove it",
        )?;
        conditions.sort_by_cached_key(Condition::to_string);
        Ok(conditions)
    }
}

fn read_predicate(node: &Node) -> Result<Predicate> {
    if !node.is_table() {
        return words(node).map(Predicate::OneOf);
    }
    let table = node.table(keys::TEST)?;
    match (table.get("not"), table.get("starts_with"), table.get("present"), table.get("null")) {
        (Some(not), None, None, None) => words(not).map(Predicate::NoneOf),
        (None, Some(start), None, None) => {
            start.ensure(
                !start.text()?.trim().is_empty(),
                "a blank prefix would match everything; write a prefix",
            )?;
            word(start).map(Predicate::StartsWith)
        }
        (None, None, Some(present), None) => present.boolean().map(Predicate::Present),
        (None, None, None, Some(null)) => null.boolean().map(Predicate::Null),
        _ => Err(node.error("give one of `not`, `starts_with`, `present` and `null`")),
    }
}
