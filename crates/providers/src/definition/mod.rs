//! From a definition's TOML to a `Provider`. docs/definitions.md describes the format.
//!
//! Every mistake that can be found without a body is found here, and is reported with its line and its remedy.

mod clauses;
mod keys;
mod layer;
pub(crate) mod node;
mod rules;
pub(crate) mod schema;
mod signing;

use std::collections::BTreeMap;
use std::sync::Arc;

use clauses::Scope;
use keys::{MAX_DEFINITION_BYTES, MAX_EXPONENT, MAX_MAPPINGS};
use layer::Layer;
use node::{DefinitionError, Node, Result, line_at};
use toml::de::{DeTable, DeValue};

use crate::mapping::money::Units;
use crate::mapping::rule::reference_names;
use crate::mapping::{ByType, Mapping};
use crate::provider::Reader;
use crate::{Provider, built_in, is_source_name, json};

impl Provider {
    pub fn define(text: &str) -> Result<Self> {
        if text.len() > MAX_DEFINITION_BYTES {
            let problem = "a definition has at most 256 KiB; check that it is the right file".to_owned();
            return Err(DefinitionError { line: line_at(text, MAX_DEFINITION_BYTES), problem });
        }
        let table = DeTable::parse(text).map_err(|error| DefinitionError {
            line: line_at(text, error.span().map_or(0, |span| span.start)),
            problem: error.message().trim().replace('\n', " "),
        })?;
        provider(&Node::top(text, &DeValue::Table(table.into_inner())))
    }
}

fn provider(file: &Node) -> Result<Provider> {
    // The format is checked first, since a later format may have other keys.
    if let Some((_, format)) = file.entries(usize::MAX)?.iter().find(|(name, _)| *name == "format") {
        format.ensure(
            format.integer() == Some(1),
            "this release reads only format = 1; write that, without quotes, or upgrade",
        )?;
    }
    let top = file.table(keys::TOP)?;
    let name = name(top.required("name"))?;
    let scheme = signing::scheme(top.required("signature"))?;
    let headers = signing::readable_headers(&scheme);

    let layer = |node| Layer::read(node, &[]).and_then(|layer| layer.check(&headers).map(|()| layer));
    let defaults = top.get("defaults").map(layer).transpose()?.unwrap_or_default();
    let named = top.get("mappings").map(|node| node.entries(MAX_MAPPINGS)).transpose()?.unwrap_or_default();
    let mappings = named.iter().map(|(name, node)| Ok((*name, layer(node)?))).collect::<Result<_>>()?;

    let at = defaults.at.clone().unwrap_or_default();
    let scope = Scope { at: Some(&at), headers: &headers };
    let type_at = scope.value(top.required("type"))?;
    rules::check_length(top.required("type"), [&type_at].into_iter())?;
    let test = top.get("test").map(|node| scope.conditions(node)).transpose()?;
    let default_id = defaults.id(scope).unwrap_or_default();
    let units = top.get("money").map(units).transpose()?.map(Arc::new);
    let rules =
        rules::Context { defaults, mappings, headers: &headers, units }.rules(top.required("rule"))?;
    let mapping = Mapping {
        ignores_other_types: top.choice("other_types")? == Some("ignore"),
        digest: file.digest("sample")?,
        by_type: ByType::new(name, &type_at, &rules),
        reference_names: reference_names(&rules),
        headers: headers.clone(),
        type_at,
        test,
        default_id,
        rules,
    };
    Ok(Provider {
        name: name.to_owned(),
        sample: top.get("sample").map(sample).transpose()?.unwrap_or_default(),
        dev_secret: scheme.secret.example("dev-secret"),
        default_currency: None,
        scheme,
        reader: Reader::Defined(mapping.into()),
    })
}

fn name<'a>(node: &Node<'a>) -> Result<&'a str> {
    let name = node.text()?;
    node.ensure(is_source_name(name), "write 1 to 64 of the characters a-z, 0-9 and -")?;
    node.ensure(built_in::named(name).is_none(), "a built-in provider has this name; choose another")?;
    Ok(name)
}

fn sample(node: &Node) -> Result<String> {
    let text = node.long_text()?;
    let document = json::Document::new(text.as_bytes());
    document.root().map_err(|unreadable| node.error(format!("{}; mend it", unreadable.message)))?;
    Ok(text.to_owned())
}

fn units(node: &Node) -> Result<Units> {
    let table = node.table(keys::MONEY)?;
    let are_minor = table.choice("unit")? == Some("minor");
    let exponent = |node: &Node| {
        node.ensure(are_minor, "only minor units have an exponent; remove it, or set unit = \"minor\"")?;
        let places = node.integer().filter(|places| (0..=MAX_EXPONENT).contains(places));
        places.map(|places| places as u8).ok_or_else(|| node.error(format!("write 0 to {MAX_EXPONENT}")))
    };
    let mut exponents = BTreeMap::new();
    for (code, node) in table.get("exponents").map(|node| node.entries(256)).transpose()?.unwrap_or_default()
    {
        let is_code = (1..=32).contains(&code.len()) && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
        node.ensure(is_code, "write a currency's code, such as JPY")?;
        let earlier = exponents.insert(code.to_ascii_uppercase(), exponent(&node)?);
        node.ensure(earlier.is_none(), "this currency is listed twice; remove one")?;
    }
    Ok(Units { are_minor, exponent: table.get("exponent").map(exponent).transpose()?, exponents })
}
