//! What a network can do. Each fault checks that it really happened, and heals before it returns.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use hookfold_kafka::Topic;
use hookfold_tests::wait_until;

use super::system::{PARTITIONS, System, ingress_id, processor_id};
use crate::admin::Admin;
use crate::network::{ADD_OFFSETS_TO_TXN, ADD_PARTITIONS_TO_TXN, END_TXN, Straggler, Treatment};

#[derive(Debug, Clone, Copy)]
pub(super) enum NetworkFault {
    LoseCommitReply,
    /// For so long that the processor cannot learn whether it committed.
    LoseEveryCommitReply,
    /// A request to commit is lost with its connection, and turns up inside the next transaction.
    LateCommit,
    /// A copy that the client cannot know of commits the next transaction's offsets alone. It is then killed.
    TearAfterOffsets,
    DelayRequests,
    /// Until the others have its partitions. All that it sent meanwhile then arrives.
    CutOffProcessor,
    CutOffIngress,
    /// No service reaches one broker, though the other brokers do.
    CutOffBroker,
    /// One broker reaches no other, though the services reach it.
    IsolateBroker,
    SilenceConnections,
}

pub(super) fn inflict(fault: NetworkFault, system: &mut System, victim: usize, rng: &mut Rng) {
    let (network, client) = (system.brokers.network.clone(), processor_id(victim));
    match fault {
        NetworkFault::LoseCommitReply => {
            let left = lose_commit_replies(system, 3);
            wait_until("the replies are lost", || left.load(Ordering::SeqCst) == 0);
        }
        NetworkFault::LoseEveryCommitReply => {
            let unknown = |system: &mut System| {
                system.processor(victim).metric("hookfold_processor_transactions_total", "unknown")
            };
            let before = unknown(system);
            lose_commit_replies(system, u32::MAX);
            wait_until("an outcome is unknown", || unknown(system) > before);
        }
        NetworkFault::LateCommit => {
            if deliver_late(system, client, Copying::InPlaceOfTheRequest) {
                system
                    .violations
                    .insert("torn transaction", (1, "a late request to commit was obeyed".into()));
            }
        }
        NetworkFault::TearAfterOffsets => {
            // A producer that happens to be replaced in between makes the copy harmless.
            wait_until("a transaction is torn", || deliver_late(system, client.clone(), Copying::Unseen));
            system.processors[victim] = None;
        }
        NetworkFault::DelayRequests => {
            let (delayed, rng) = (Arc::new(AtomicU32::new(0)), Mutex::new(rng.fork()));
            let count = delayed.clone();
            network.impose(move |frame| {
                let millis = rng.lock().unwrap().u64(..50_000);
                if frame.is_from_a_service() && millis < 4000 {
                    std::thread::sleep(Duration::from_millis(millis));
                    count.fetch_add(1, Ordering::SeqCst);
                }
                Treatment::Pass
            });
            wait_until("requests have been delayed", || delayed.load(Ordering::SeqCst) >= 25);
        }
        NetworkFault::CutOffProcessor => {
            network.hold(move |frame| frame.client == client);
            system.wait_until_expelled(victim);
            system.processor(victim).wait_until("it is not ready", |it| !it.is_ready());
        }
        NetworkFault::CutOffIngress => {
            network.hold(|frame| frame.client == ingress_id(0));
            system.wait_until_spooling();
        }
        NetworkFault::CutOffBroker => {
            // After earlier faults, a broker may lead nothing, and then no service would miss it.
            let topic = system.deployment.kafka.topic(Topic::Raw);
            let node = Admin::of(&system.deployment).leader(&topic, rng.i32(0..PARTITIONS));
            let before = system.failures();
            network.hold(move |frame| frame.node == node && frame.is_from_a_service());
            wait_until("a service notices", || system.failures() > before || !system.is_all_ready());
        }
        NetworkFault::IsolateBroker => {
            let (topic, partition) = (system.deployment.kafka.topic(Topic::Raw), rng.i32(0..PARTITIONS));
            let node = Admin::of(&system.deployment).leader(&topic, partition);
            network.hold(move |frame| {
                frame.calling_node().is_some_and(|from| (from == node) != (frame.node == node))
            });
            wait_until("another node leads", || {
                Admin::of(&system.deployment).leader(&topic, partition) != node
            });
        }
        NetworkFault::SilenceConnections => {
            let before = system.failures();
            network.silence_open_connections();
            wait_until("a service notices", || system.failures() > before || !system.is_all_ready());
        }
    }
    network.heal();
}

fn lose_commit_replies(system: &System, count: u32) -> Arc<AtomicU32> {
    let left = Arc::new(AtomicU32::new(count));
    let shared = left.clone();
    system.brokers.network.impose(move |frame| {
        let take_one = || shared.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1));
        if frame.is_reply && frame.api == END_TXN && take_one().is_ok() {
            Treatment::Close
        } else {
            Treatment::Pass
        }
    });
    left
}

#[derive(Clone, Copy, PartialEq)]
enum Copying {
    InPlaceOfTheRequest,
    Unseen,
}

enum Stage {
    /// librdkafka stops logging lost connections after a few alike, so some are lost first.
    Dropping(u8),
    Copied(Straggler),
    Delivered {
        was_obeyed: bool,
    },
}

/// Copies one of a processor's requests to commit, and delivers the copy after that lane's next offsets.
/// Says whether the broker obeyed it. If it did and the copy was unseen, the lane is left waiting.
fn deliver_late(system: &System, client: String, copying: Copying) -> bool {
    let drops = if copying == Copying::Unseen { 0 } else { 3 };
    let state = Arc::new(Mutex::new((None, Stage::Dropping(drops))));
    let (shared, network) = (state.clone(), Arc::downgrade(&system.brokers.network));
    system.brokers.network.impose(move |frame| {
        let is_watched =
            [ADD_OFFSETS_TO_TXN, ADD_PARTITIONS_TO_TXN, END_TXN].iter().any(|api| frame.is_request(*api));
        if frame.client != client || !is_watched {
            return Treatment::Pass;
        }
        let (lane, stage) = &mut *shared.lock().unwrap();
        if *lane.get_or_insert_with(|| frame.transactional_id()) != frame.transactional_id() {
            return Treatment::Pass;
        }
        match (&mut *stage, frame.api) {
            (Stage::Dropping(left @ 1..), ADD_OFFSETS_TO_TXN) => {
                *left -= 1;
                return Treatment::Close;
            }
            (Stage::Dropping(0), END_TXN) => {
                *stage = Stage::Copied(network.upgrade().unwrap().copy(frame));
                if copying == Copying::InPlaceOfTheRequest {
                    return Treatment::Close;
                }
            }
            (Stage::Copied(straggler), ADD_PARTITIONS_TO_TXN) => {
                *stage = Stage::Delivered { was_obeyed: straggler.commits() };
            }
            _ => {}
        }
        match stage {
            Stage::Delivered { was_obeyed: true } if copying == Copying::Unseen => Treatment::Close,
            _ => Treatment::Pass,
        }
    });
    let mut outcome = None;
    wait_until("the copy is delivered", || {
        if let (_, Stage::Delivered { was_obeyed }) = *state.lock().unwrap() {
            outcome = Some(was_obeyed);
        }
        outcome.is_some()
    });
    outcome.unwrap()
}
