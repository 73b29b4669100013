//! What a provider's word for a status says about the money.

/// Ordered by which a person most needs to see. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Payment {
    /// Any word that is not known to mean one of the others.
    Waiting = 0,
    Failed = 1,
    Paid = 2,
    /// Refunded or charged back, in whole or in part.
    Reversed = 3,
}

const PAID: &[&str] = &["paid", "succe", "settled", "captured", "complete", "confirmed", "approved"];
const FAILED: &[&str] = &["fail", "declin", "reject", "refus", "denied", "error", "cancel", "expire", "void"];
const REVERSED: &[&str] = &["refund", "chargeback", "chargedback", "revers", "disput"];
/// As in `unpaid` and `not_refunded`.
const NEGATIONS: &[&str] = &["un", "no", "incomplete"];

impl Payment {
    /// `word` is in lower case. Stems match, so `charged_back` and `payment-failed` are known too.
    pub(super) fn of(word: Option<&str>) -> Self {
        let word = match word {
            None | Some("pending" | "unpaid" | "new") => return Self::Waiting,
            Some("paid" | "completed" | "successful") => return Self::Paid,
            Some(word) => word,
        };
        let letters: String = word.chars().filter(char::is_ascii_alphabetic).collect();
        let has = |stems: &[&str]| stems.iter().any(|stem| letters.contains(stem));
        let mut parts = word.split(|letter: char| !letter.is_ascii_alphabetic());
        let is_negated = parts.any(|part| NEGATIONS.iter().any(|negation| part.starts_with(negation)));
        if has(REVERSED) {
            // A refund that failed or never was leaves the money where it is.
            if is_negated || has(FAILED) { Self::Waiting } else { Self::Reversed }
        } else if has(FAILED) || is_negated && has(&["succe"]) {
            Self::Failed
        } else if has(PAID) && !is_negated {
            Self::Paid
        } else {
            Self::Waiting
        }
    }

    /// Waiting, paid, reversed. A failed attempt can still be followed by another, so it ranks as waiting.
    pub(super) fn rank(self) -> Self {
        if self == Self::Failed { Self::Waiting } else { self }
    }
}
