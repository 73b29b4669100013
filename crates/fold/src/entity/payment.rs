//! What a provider's word for a status says about the money.

/// Ordered by which a person most needs to see. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PaymentState {
    /// Any word that is not known to mean one of the others.
    Waiting = 0,
    Failed = 1,
    Paid = 2,
    /// Refunded or charged back, in whole or in part.
    Reversed = 3,
}

const PAID: &[&str] = &["paid", "succe", "settled", "captured", "complete", "confirmed", "approved"];
const FAILED: &[&str] = &[
    "fail", "declin", "reject", "refus", "denied", "error", "cancel", "expire", "void", "unsucce", "notsucce",
];
const REVERSED: &[&str] = &["refund", "chargeback", "chargedback", "revers", "disput"];
/// Directly before a stem, as in `unpaid` and `not_refunded`.
const NEGATIONS: &[&str] = &["un", "no", "not", "non"];

impl PaymentState {
    /// `word` is in lower case. Stems match, so `charged_back` and `payment-failed` are known too.
    pub(crate) fn of(word: Option<&str>) -> Self {
        let word = match word {
            None | Some("pending" | "unpaid" | "new") => return Self::Waiting,
            Some("paid" | "completed" | "successful") => return Self::Paid,
            Some(word) => word,
        };
        let letters: String = word.chars().filter(char::is_ascii_alphabetic).collect();
        // What follows the first of these stems that is not negated.
        let after = |stems: &[&str]| {
            let mut splits = stems.iter().filter_map(|stem| letters.split_once(stem));
            let is_negated = |before: &str| NEGATIONS.iter().any(|negation| before.ends_with(negation));
            splits.find(|(before, _)| !is_negated(before)).map(|(_, after)| after)
        };
        match after(REVERSED) {
            // A refund that failed leaves the money where it is.
            Some(rest) if FAILED.iter().any(|stem| rest.starts_with(stem)) => Self::Waiting,
            Some(_) => Self::Reversed,
            None if after(FAILED).is_some() => Self::Failed,
            None if after(PAID).is_some() && !letters.contains("incomplete") => Self::Paid,
            None => Self::Waiting,
        }
    }

    /// Waiting, paid, reversed. A failed attempt can still be followed by another, so it ranks as waiting.
    pub(crate) fn rank(self) -> Self {
        if self == Self::Failed { Self::Waiting } else { self }
    }
}

#[cfg(test)]
mod tests {
    use super::PaymentState;

    #[test]
    fn a_word_is_known_by_its_stem_unless_that_is_negated() {
        for (expected, words) in [
            (
                PaymentState::Reversed,
                "refunded charged-back in_dispute notification_of_chargeback cancelled_and_refunded",
            ),
            (PaymentState::Paid, "paid succeeded payment_captured"),
            (PaymentState::Failed, "failure canceled card_declined unsuccessful"),
            (PaymentState::Waiting, "unpaid not_paid incomplete refund_failed not_refunded no_error on_hold"),
        ] {
            for word in words.split(' ') {
                assert_eq!(PaymentState::of(Some(word)), expected, "{word}");
            }
        }
    }
}
