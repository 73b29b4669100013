//! Reads `[signature]`. It refuses a scheme that does not sign the body, or that uses a time without signing it.

use hookfold_schemas::DeadLetter;

use super::keys::{self, MAX_SIGNED_HEADERS};
use super::node::{Node, Result, Table};
use crate::json::quote;
use crate::signature::template;
use crate::signature::template::Segment;
use crate::signature::{Algorithm, Encoding, Scheme, SecretForm, SignedTime, TimeLocation};
use crate::stamp::{OWN_HEADERS, STAMP_HEADER};

pub(super) fn scheme(node: &Node) -> Result<Scheme> {
    let table = node.table(keys::SIGNATURE)?;
    let header = table.required("header");
    let mut scheme = Scheme::hex(&header_name(header, header.text()?)?);
    scheme.encoding = encoding(&table)?.expect("it is required");
    if table.choice("algorithm")? == Some("sha512") {
        scheme.algorithm = Algorithm::Sha512;
    }
    scheme.separator = table.choice("separator")?.and_then(|text| text.chars().next()).unwrap_or(',');
    if let Some(node) = table.get("prefix") {
        scheme.prefix = prefix(node, scheme.separator)?;
    }
    if let Some(node) = table.get("key") {
        let key = node.table(keys::SECRET)?;
        let strip = key.text("strip")?.unwrap_or_default().to_owned();
        scheme.secret = SecretForm::Plain { strip, encoding: encoding(&key)? };
    }
    if let Some(node) = table.get("signed") {
        scheme.signed = template(node)?;
    }
    let signs_time = scheme.signed.contains(&Segment::Time);
    if let Some(node) = table.get("time") {
        node.ensure(
            signs_time,
            "an unsigned time may decide nothing; put {time} in `signed`, or remove this",
        )?;
        scheme.signed_time = Some(signed_time(node, &scheme)?);
    }
    if let Some(node) = table.get("signed") {
        let remedy = "say where {time} is, as in `time = { prefix = \"t=\", unit = \"seconds\" }`";
        node.ensure(signs_time == scheme.signed_time.is_some(), remedy)?;
        let mut names: Vec<_> = scheme.signed_headers().collect();
        node.ensure(names.len() <= MAX_SIGNED_HEADERS, format!("sign at most {MAX_SIGNED_HEADERS} headers"))?;
        names.extend(scheme.time_header().into_iter().chain([&*scheme.header]));
        let is_repeated = (1..names.len()).any(|index| names[..index].contains(&names[index]));
        node.ensure(!is_repeated, "name each header once, and neither the signature's nor the time's")?;
    }
    Ok(scheme)
}

/// The signed headers that rules may read. There are none unless the template separates its segments, since a forger
/// could otherwise move text from one header into the next.
pub(super) fn readable_headers(scheme: &Scheme) -> Vec<String> {
    scheme.signed_headers().filter(|_| template::has_separators(&scheme.signed)).map(str::to_owned).collect()
}

fn encoding(table: &Table) -> Result<Option<Encoding>> {
    Ok(table.choice("encoding")?.map(|name| if name == "hex" { Encoding::Hex } else { Encoding::Base64 }))
}

fn header_name(node: &Node, name: &str) -> Result<String> {
    let name = name.to_ascii_lowercase();
    let is_token = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    node.ensure(
        is_token && (1..=64).contains(&name.len()),
        format!("{} is not a header name; write 1 to 64 letters, digits and -, with no colon", quote(&name)),
    )?;
    // A request header would be mistaken for one of the record's own headers if it had the same name.
    let is_reserved =
        OWN_HEADERS.iter().chain(&[STAMP_HEADER]).chain(&DeadLetter::HEADERS).any(|own| *own == name);
    node.ensure(
        !is_reserved,
        format!("hookfold's records have a header `{name}`, so a provider cannot use that name"),
    )?;
    Ok(name)
}

fn prefix(node: &Node, separator: char) -> Result<String> {
    let prefix = node.text()?;
    node.ensure(prefix.is_ascii() && prefix == prefix.trim_start(), "write ASCII, with no space in front")?;
    node.ensure(
        !prefix.contains(separator),
        format!(
            "it holds the separator {separator:?}; set `separator` to what stands between the header's parts"
        ),
    )?;
    Ok(prefix.to_owned())
}

fn signed_time(node: &Node, scheme: &Scheme) -> Result<SignedTime> {
    let table = node.table(keys::TIME)?;
    let location = match (table.get("prefix"), table.get("header")) {
        (Some(node), None) => {
            let prefix = prefix(node, scheme.separator)?;
            let is_distinct = !prefix.is_empty() && !prefix.eq_ignore_ascii_case(&scheme.prefix);
            node.ensure(is_distinct, "write what tells the time from a signature, such as \"t=\"")?;
            TimeLocation::Part(prefix)
        }
        (None, Some(node)) => TimeLocation::Header(header_name(node, node.text()?)?),
        _ => return Err(node.error("give either `prefix` or `header`")),
    };
    Ok(SignedTime {
        location,
        millis_per_tick: if table.choice("unit")? == Some("seconds") { 1000 } else { 1 },
    })
}

fn template(node: &Node) -> Result<Vec<Segment>> {
    // Some senders put line breaks between the parts.
    let mut rest = node.long_text()?;
    let mut segments = Vec::new();
    node.plain(&rest.replace('\n', " "))?;
    while !rest.is_empty() {
        let Some(inside) = rest.strip_prefix('{') else {
            let text;
            (text, rest) = rest.split_at(rest.find('{').unwrap_or(rest.len()));
            node.ensure(!text.contains('}'), "a } has no {; write placeholders as {body}")?;
            segments.push(Segment::Text(text.to_owned()));
            continue;
        };
        let name;
        (name, rest) = inside.split_once('}').ok_or_else(|| node.error("a { is not closed; add the }"))?;
        segments.push(match (name, name.strip_prefix("header:")) {
            (_, Some(header)) => Segment::Header(header_name(node, header)?),
            ("body", _) => Segment::Body,
            ("trimmed_body", _) => Segment::TrimmedBody,
            ("time", _) => Segment::Time,
            ("url", _) => Segment::Url,
            _ => {
                let known = "{body}, {trimmed_body}, {time}, {header:NAME} or {url}";
                return Err(node.error(format!("{} is no placeholder; use {known}", quote(name))));
            }
        });
    }
    let bodies =
        segments.iter().filter(|segment| matches!(segment, Segment::Body | Segment::TrimmedBody)).count();
    node.ensure(bodies == 1, "the body must be signed; write {body} or {trimmed_body}, once")?;
    Ok(segments)
}
