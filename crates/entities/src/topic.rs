//! The topics of one prefix.

use crate::listed::listed_enum;

listed_enum! {
    /// Progress records store the topics' ids in this order, so a new topic goes last.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
    pub enum Topic {
        Raw,
        Events,
        UserState,
        OrderState,
        DeadLetter,
        Changelog,
        /// Private to hookfold. It holds notes of replays, dismissals, skips, repairs, keyings and a rebuild's origin.
        Replays,
    }
}

impl Topic {
    pub fn named(suffix: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|topic| topic.suffix() == suffix)
    }

    /// Whether a processor needs it. Without `replays`, dead letters look open again, and nothing worse happens.
    pub fn is_required(self) -> bool {
        self != Self::Replays
    }

    /// The topic's name without its prefix.
    pub fn suffix(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Events => "events",
            Self::UserState => "user-state",
            Self::OrderState => "order-state",
            Self::DeadLetter => "dead-letter",
            Self::Changelog => "changelog",
            Self::Replays => "replays",
        }
    }
}
