//! Copies one of a processor's requests to commit, and delivers the copy in the middle of a later transaction.
//!
//! A processor has several transactional producers, and any of them may never be heard from again. A lane is idle
//! once a rebalance has taken its partitions, and the producer that prompts compaction runs only now and then. So
//! every lane is followed separately, and the first lane to begin another transaction gets its copy.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use hookfold_tests::wait_until;

use super::system::System;
use crate::network::{ADD_OFFSETS_TO_TXN, ADD_PARTITIONS_TO_TXN, END_TXN, Treatment};

/// librdkafka stops logging lost connections after a few alike. The processor must notice a later one all the same.
const CONNECTIONS_LOST_FIRST: u8 = 3;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Original {
    /// The request is lost with its connection, so the processor has reason to expect a late copy.
    Lost,
    /// The request gets through, so the processor cannot know of the copy.
    Delivered,
}

/// Returns whether the broker obeyed the copy. If it did and the original was delivered too, the lane's further
/// requests are dropped until the network heals.
pub(super) fn deliver(system: &System, client: String, original: Original) -> bool {
    let state = Arc::new(Mutex::new(LateCommit::new(original)));
    let shared = state.clone();
    let network = Arc::downgrade(&system.brokers.network);
    system.brokers.network.impose(move |frame| {
        let is_transactional =
            [ADD_OFFSETS_TO_TXN, ADD_PARTITIONS_TO_TXN, END_TXN].iter().any(|api| frame.is_request(*api));
        if frame.client != client || !is_transactional {
            return Treatment::Pass;
        }
        shared.lock().unwrap().on_request(
            &frame.transactional_id(),
            frame.api,
            || network.upgrade().unwrap().copy(frame),
            |copy| copy.commits(),
        )
    });
    let was_obeyed = || state.lock().unwrap().outcome.as_ref().map(|outcome| outcome.was_obeyed);
    wait_until("the copy is delivered", || was_obeyed().is_some());
    was_obeyed().unwrap()
}

struct LateCommit<Request> {
    original: Original,
    /// By transactional id.
    lanes: HashMap<String, Stage<Request>>,
    outcome: Option<Outcome>,
}

enum Stage<Request> {
    LosingConnections { left: u8 },
    Copied(Request),
}

struct Outcome {
    lane: String,
    was_obeyed: bool,
}

impl<Request> LateCommit<Request> {
    fn new(original: Original) -> Self {
        Self { original, lanes: HashMap::new(), outcome: None }
    }

    /// `copy` copies this request. `deliver` sends an earlier copy, and returns whether the broker obeyed it.
    fn on_request(
        &mut self,
        transactional_id: &str,
        api: i16,
        copy: impl FnOnce() -> Request,
        deliver: impl FnOnce(&Request) -> bool,
    ) -> Treatment {
        if self.outcome.is_some() {
            return self.after_delivery(transactional_id);
        }
        // Only a lane sends offsets.
        if api == ADD_OFFSETS_TO_TXN {
            let left = if self.original == Original::Lost { CONNECTIONS_LOST_FIRST } else { 0 };
            self.lanes.entry(transactional_id.to_owned()).or_insert(Stage::LosingConnections { left });
        }
        let Some(stage) = self.lanes.get_mut(transactional_id) else { return Treatment::Pass };
        match (&mut *stage, api) {
            (Stage::LosingConnections { left: left @ 1.. }, ADD_OFFSETS_TO_TXN) => {
                *left -= 1;
                Treatment::Close
            }
            (Stage::LosingConnections { left: 0 }, END_TXN) => {
                *stage = Stage::Copied(copy());
                if self.original == Original::Lost { Treatment::Close } else { Treatment::Pass }
            }
            // The next transaction has sent its offsets, and none of its outputs yet.
            (Stage::Copied(request), ADD_PARTITIONS_TO_TXN) => {
                self.outcome =
                    Some(Outcome { lane: transactional_id.to_owned(), was_obeyed: deliver(request) });
                self.after_delivery(transactional_id)
            }
            _ => Treatment::Pass,
        }
    }

    /// A torn transaction stays torn only if its lane cannot go on to write the outputs.
    fn after_delivery(&self, transactional_id: &str) -> Treatment {
        let is_torn = self.outcome.as_ref().is_some_and(|it| it.was_obeyed && it.lane == transactional_id);
        if is_torn && self.original == Original::Delivered { Treatment::Close } else { Treatment::Pass }
    }
}

#[test]
fn a_producer_that_is_never_heard_from_again_does_not_hold_up_the_copy() {
    const TRANSACTION: &[i16] = &[ADD_OFFSETS_TO_TXN, ADD_PARTITIONS_TO_TXN, END_TXN];
    for (first, requests) in [("idle", &TRANSACTION[1..]), ("lane 0", TRANSACTION)] {
        let mut late_commit = LateCommit::new(Original::Delivered);
        let mut delivered = Vec::new();
        for (id, requests) in [(first, requests), ("lane 1", TRANSACTION), ("lane 1", TRANSACTION)] {
            for api in requests {
                let deliver = |copy: &&'static str| {
                    delivered.push(*copy);
                    true
                };
                late_commit.on_request(id, *api, || id, deliver);
            }
        }
        assert_eq!(delivered, ["lane 1"], "after {first}");
        assert!(matches!(late_commit.after_delivery("lane 1"), Treatment::Close));
        assert!(matches!(late_commit.after_delivery(first), Treatment::Pass));
    }
}
