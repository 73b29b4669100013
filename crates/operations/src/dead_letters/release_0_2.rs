//! Reads the dead letters that releases up to 0.2.0 wrote. They have no header for the field at fault, so the field
//! is recovered from the message. Those messages are released, and this parser never needs to follow a rewording.

use hookfold_schemas::Reason;

/// Returns the field that a message names, or the first of several. Backticks elsewhere in a message come from a
/// parser's error, or are part of a quoted value.
pub(super) fn field_at_fault(reason: Reason, message: &str) -> Option<&str> {
    let from_field = match reason {
        Reason::Conflict => message.split_once("with another value in `")?.1,
        _ => message.strip_prefix('`')?,
    };
    from_field.split_once('`').map(|(field, _)| field)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_taken_only_from_where_a_message_names_one() {
        for (reason, message, expected) in [
            (Reason::Malformed, "`data.items[2].sku` is missing", Some("data.items[2].sku")),
            (Reason::Unsupported, "`event` is \"a`b`\", which is not supported", Some("event")),
            (Reason::Conflict, "event e was already received, with another value in `a.b`, `c`", Some("a.b")),
            (Reason::Malformed, "the body is not JSON: expected `,` or `}` at line 1 column 9", None),
            (Reason::Unsupported, "header `provider` is \"x\", which this release does not know", None),
            (Reason::Misplaced, "the entity belongs on partition 1; replay it", None),
        ] {
            assert_eq!(field_at_fault(reason, message), expected, "{message}");
        }
    }
}
