//! Whether a source's events may be folded, given how its earlier ones got their keys and identities.

use foldhash::{HashMap, HashSet};
use hookfold_providers::{Keying, Normalised};

/// The default lets everything through.
#[derive(Default)]
pub struct KeyingStatus {
    /// Why each of these sources could complete an order again, and the remedy. Its events become dead letters.
    pub held: HashMap<String, String>,
    /// The keyings that Kafka has a note of, for each source. `None` asks for no notes.
    pub noted: Option<HashMap<String, HashSet<Keying>>>,
}

/// A source's keying that has no note yet. No event is committed under it until it has.
#[derive(Debug, Clone, PartialEq)]
pub struct NewKeying {
    pub source: String,
    pub keying: Keying,
}

impl KeyingStatus {
    /// Adds the event's keying to `found`, if it needs a note.
    pub(crate) fn find_new_keying(&self, incoming: &Normalised, found: &mut Vec<NewKeying>) {
        let (Some(keying), Some(noted)) = (incoming.keying.as_deref(), &self.noted) else { return };
        let source = &incoming.event.source;
        let is_known = noted.get(source).is_some_and(|keyings| keyings.contains(keying))
            || found.iter().any(|first| first.source == *source && first.keying == *keying);
        if !is_known {
            found.push(NewKeying { source: source.clone(), keying: keying.clone() });
        }
    }
}
