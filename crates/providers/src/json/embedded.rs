//! JSON that is sent inside a string, or as itself.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::split::{self, Problem};

/// The JSON that a string holds, or the value itself if it is not a string.
pub(crate) fn unwrap(raw: &str) -> Result<Cow<'_, str>, Problem> {
    let Some(text) = split::string(raw) else { return Ok(Cow::Borrowed(raw)) };
    split::check_depth(&text)?;
    Ok(Cow::Owned(split::value(&text)?.to_owned()))
}

/// Embedded JSON, written one way whatever its spacing and key order. Numbers keep their digits.
pub(crate) fn canonical(raw: &str) -> Result<String, Problem> {
    let mut out = String::with_capacity(raw.len());
    write_canonical(&unwrap(raw)?, &mut out)?;
    Ok(out)
}

fn write_canonical(raw: &str, out: &mut String) -> Result<(), Problem> {
    let quoted = |text: &str| serde_json::to_string(text).expect("any text can be a JSON string");
    if raw.starts_with('{') {
        let fields = split::object(raw)?.into_iter().map(|(key, raw)| (split::replace_surrogates(&key), raw));
        out.push('{');
        for (index, (key, raw)) in fields.collect::<BTreeMap<_, _>>().into_iter().enumerate() {
            out.extend([if index > 0 { "," } else { "" }, &quoted(&key), ":"]);
            write_canonical(raw, out)?;
        }
        out.push('}');
    } else if raw.starts_with('[') {
        out.push('[');
        for (index, raw) in split::array(raw)?.into_iter().enumerate() {
            out.push_str(if index > 0 { "," } else { "" });
            write_canonical(raw, out)?;
        }
        out.push(']');
    } else if let Some(Cow::Owned(unescaped)) = split::string(raw) {
        out.push_str(&quoted(&unescaped));
    } else {
        out.push_str(raw);
    }
    Ok(())
}
