//! The template of a signed text. The text must split into its segments in only one way, or else one signature would
//! also be valid for other header values.
//!
//! Counting from the nearer end of the text, a header ends at the first separator. Only the header nearest the body may
//! contain its own separator, as a type such as `refund.created` does. There, the time's digits and the body's brace
//! show where the header ends.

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

/// Whether every two variable segments are separated by fixed text that cannot be part of a time.
pub(crate) fn has_separators(signed: &[Segment]) -> bool {
    let separates = |segment: &Segment| match segment {
        Segment::Text(text) => text.bytes().any(|byte| !byte.is_ascii_digit() && byte != b'+'),
        other => *other == Segment::Url,
    };
    signed.windows(2).all(|pair| pair.iter().any(separates))
}

/// Returns the first header whose boundary in the signed text is ambiguous. `texts` has each segment's value in one
/// request.
pub(crate) fn ambiguous_header<'a, 't>(
    signed: &'a [Segment],
    texts: impl Iterator<Item = &'t [u8]>,
) -> Option<&'a str> {
    // Rules cannot read a header of such a template, so its boundaries do not matter.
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
        // Count in the joined text, since a separator such as `::` can begin inside the value and end outside it.
        let joined = if index < body { [value, separator] } else { [separator, value] }.concat();
        let separators = (0..joined.len()).filter(|at| joined[*at..].starts_with(separator)).count();
        (separators > 1 && (between.iter().any(is_header) || value.contains(&brace))).then_some(&**name)
    })
}

fn is_header(segment: &Segment) -> bool {
    matches!(segment, Segment::Header(_))
}
