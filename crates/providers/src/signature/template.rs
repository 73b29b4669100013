//! The pieces of a signed text. It must split into them only one way, so that no signature also holds for other headers.
//!
//! From either end of the text, a header ends at the first separator. The header nearest the body may hold its
//! separator, as a type such as `refund.created` does: the time's digits and the body's brace show where it ends.

/// A part of the signed text.
#[derive(Clone, PartialEq)]
pub(crate) enum Segment {
    Text(String),
    Body,
    /// The body without white space at its ends.
    TrimmedBody,
    Time,
    Header(String),
    /// The source's configured address.
    Url,
}

/// Whether something fixed, which cannot be part of a time, stands between every two pieces that vary.
pub(crate) fn has_separators(signed: &[Segment]) -> bool {
    let separates = |segment: &Segment| match segment {
        Segment::Text(text) => text.bytes().any(|byte| !byte.is_ascii_digit() && byte != b'+'),
        other => *other == Segment::Url,
    };
    signed.windows(2).all(|pair| pair.iter().any(separates))
}

/// The first header whose end could be elsewhere. `texts` is what each piece stands for in one request.
pub(crate) fn ambiguous_header<'a, 't>(
    signed: &'a [Segment],
    texts: impl Iterator<Item = &'t [u8]>,
) -> Option<&'a str> {
    // Otherwise no rule can read a header.
    if !signed.iter().any(is_header) || !has_separators(signed) {
        return None;
    }
    let texts: Vec<_> = texts.collect();
    let body = signed.iter().position(|segment| matches!(segment, Segment::Body | Segment::TrimmedBody))?;
    signed.iter().enumerate().find_map(|(index, segment)| {
        let Segment::Header(name) = segment else { return None };
        let value = texts[index];
        let (separator, between, brace) = if index < body {
            (texts[index + 1], &signed[index + 1..body], b'{')
        } else {
            (texts[index - 1], &signed[body..index], b'}')
        };
        // Joined, since a separator such as `::` can also begin within the value and end outside it.
        let joined = if index < body { [value, separator] } else { [separator, value] }.concat();
        let separators = (0..joined.len()).filter(|at| joined[*at..].starts_with(separator)).count();
        (separators > 1 && (between.iter().any(is_header) || value.contains(&brace))).then_some(&**name)
    })
}

fn is_header(segment: &Segment) -> bool {
    matches!(segment, Segment::Header(_))
}
