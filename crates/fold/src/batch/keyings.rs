//! Stops a source's events from being folded if its definition now makes keys or identities in a different way.

use foldhash::{HashMap, HashSet};
use hookfold_providers::{Keying, Normalised};

/// What the processor knows about each source's keyings. The default value holds back no source.
#[derive(Default)]
pub struct KeyingStatus {
    /// The sources whose events become dead letters, because a changed keying could complete an order twice. Each value
    /// describes the change and its remedy.
    pub held: HashMap<String, String>,
    /// For each source, the keyings that have a note in Kafka. If this is `None`, no keying needs a note.
    pub noted: Option<HashMap<String, HashSet<Keying>>>,
}

/// A source's keying that has no note in Kafka yet. No event that uses it is committed until the note is written.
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
