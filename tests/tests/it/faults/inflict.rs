//! The faults. Each one checks that it really happened.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::Ordering;
use std::time::Duration;

use fastrand::Rng;
use hookfold_kafka::{Scan, Topic};
use hookfold_tests::{Deployment, Story, Workload, assert_contains, succeed, wait_until};
use rdkafka::{Message, Offset};
use rustix::process::Signal;

use super::system::{PARTITIONS, PROCESSORS, System};
use crate::admin::Admin;

#[derive(Debug, Clone, Copy)]
pub(super) enum Fault {
    KillProcessor,
    /// The others take over before it is back, so they restore while any transaction of its is open.
    KillAt(&'static str),
    KillDuringRestore,
    /// Frozen until its partitions have been taken over, then resumed.
    ZombieAt(&'static str),
    Zombie,
    LeaveAndJoin,
    DeleteState,
    DeleteStateInUse,
    CorruptState,
    StaleState,
    ForeignState,
    UnwritableStore,
    RestoreCompacted,
    LoseGroupOffsets,
    KillLeader,
    KillCoordinator,
    RestartCluster,
    LoseCommitReply,
    /// For so long that the processor cannot learn whether it committed.
    LoseEveryCommitReply,
    KillIngress,
}

pub(super) const ALL: [Fault; 26] = [
    Fault::KillProcessor,
    Fault::KillAt("after-offsets"),
    Fault::KillAt("after-outputs"),
    Fault::KillAt("after-produce"),
    Fault::KillAt("after-commit"),
    Fault::KillDuringRestore,
    Fault::ZombieAt("after-fold"),
    Fault::ZombieAt("before-offsets"),
    Fault::ZombieAt("after-offsets"),
    Fault::ZombieAt("after-produce"),
    Fault::Zombie,
    Fault::LeaveAndJoin,
    Fault::DeleteState,
    Fault::DeleteStateInUse,
    Fault::CorruptState,
    Fault::StaleState,
    Fault::ForeignState,
    Fault::UnwritableStore,
    Fault::RestoreCompacted,
    Fault::LoseGroupOffsets,
    Fault::KillLeader,
    Fault::KillCoordinator,
    Fault::RestartCluster,
    Fault::LoseCommitReply,
    Fault::LoseEveryCommitReply,
    Fault::KillIngress,
];

/// Leaves the system working again.
pub(super) fn inflict(fault: Fault, system: &mut System, rng: &mut Rng) {
    let victim = rng.usize(..PROCESSORS);
    let state_dir = system.state_dir(victim);
    let a_moment = Duration::from_millis(rng.u64(..1500));
    match fault {
        Fault::KillProcessor => {
            std::thread::sleep(a_moment);
            system.processors[victim] = None;
        }
        Fault::KillAt(point) => {
            strike(system, victim, &format!("kill@{point}:{}", rng.u8(2..12)));
            system.processors[victim] = None;
            system.wait_for_flow(None);
        }
        Fault::KillDuringRestore => {
            system.stop_processor(victim);
            fs::remove_dir_all(&state_dir).unwrap();
            strike(system, victim, &format!("kill@restore:{}", rng.u8(2..40)));
            system.processors[victim] = None;
        }
        Fault::ZombieAt(point) => {
            strike(system, victim, &format!("freeze@{point}:{}", rng.u8(2..12)));
            wake_zombie(system, victim, a_moment);
        }
        Fault::Zombie => {
            system.processor(victim).process.signal(Signal::STOP);
            wake_zombie(system, victim, a_moment);
        }
        Fault::LeaveAndJoin => {
            system.stop_processor(victim);
            system.stop_processor((victim + 1) % PROCESSORS);
            system.wait_for_flow(None);
        }
        Fault::DeleteState => {
            system.processors[victim] = None;
            fs::remove_dir_all(&state_dir).unwrap();
        }
        Fault::DeleteStateInUse => {
            restart(system, victim);
            wait_until("the store is deleted", || fs::remove_dir_all(state_dir.join("store")).is_ok());
            system.processor(victim).wait_for_log("wiping it");
        }
        Fault::CorruptState => {
            system.stop_processor(victim);
            corrupt(&state_dir.join("store"), rng);
            system.start_processor(victim, "").wait_for_log("wiping it");
        }
        Fault::StaleState => {
            let backup = state_dir.with_extension("backup");
            system.stop_processor(victim);
            copy(&state_dir, &backup);
            restart(system, victim);
            system.stop_processor(victim);
            copy(&backup, &state_dir);
        }
        Fault::ForeignState => {
            system.stop_processor(victim);
            copy(&FOREIGN_STATE, &state_dir);
            system.start_processor(victim, "").wait_for_log("does not match the changelog");
        }
        Fault::UnwritableStore => {
            // File modes do not bind root, but nobody can create a file inside a file.
            fs::rename(state_dir.join("store"), state_dir.join("moved")).unwrap();
            fs::write(state_dir.join("store"), "").unwrap();
            assert_contains(
                &system.processors[victim].take().unwrap().refusal(),
                "cannot use the state directory",
            );
            system.wait_for_flow(None);
            fs::remove_dir_all(&state_dir).unwrap();
        }
        Fault::RestoreCompacted => {
            wait_until("the changelog is compacted", || is_compacted(&system.deployment));
            for index in 0..PROCESSORS {
                system.stop_processor(index);
                fs::remove_dir_all(system.state_dir(index)).unwrap();
            }
        }
        Fault::LoseGroupOffsets => {
            (0..PROCESSORS).for_each(|index| system.stop_processor(index));
            Admin::of(&system.deployment).delete_group();
        }
        Fault::KillLeader => {
            let topic = system
                .deployment
                .kafka
                .topic([Topic::Raw, Topic::Changelog, Topic::OrderState][rng.usize(..3)]);
            kill_leader(system, &topic, rng.i32(0..PARTITIONS));
        }
        Fault::KillCoordinator => kill_leader(system, "__transaction_state", 0),
        Fault::RestartCluster => {
            (0..3).for_each(|node| system.brokers.cluster.kill(node));
            let spooling = system.ingresses[0].as_mut().unwrap();
            spooling.wait_until("it spools", |ingress| {
                ingress.metric("hookfold_ingress_spool_records", "") > 0.0
            });
            system.brokers.cluster.revive().unwrap();
        }
        Fault::LoseCommitReply => {
            system.brokers.commit_losses.store(3, Ordering::SeqCst);
            wait_until("the replies are lost", || system.brokers.commit_losses.load(Ordering::SeqCst) == 0);
        }
        Fault::LoseEveryCommitReply => {
            let unknown = |system: &mut System| {
                system.processor(victim).metric("hookfold_processor_transactions_total", "unknown")
            };
            let before = unknown(system);
            system.brokers.commit_losses.store(u32::MAX, Ordering::SeqCst);
            wait_until("an outcome is unknown", || unknown(system) > before);
            system.brokers.commit_losses.store(0, Ordering::SeqCst);
        }
        Fault::KillIngress => system.ingresses = Default::default(),
    }
    system.start_missing();
    system.wait_for_flow(None);
}

fn restart(system: &mut System, victim: usize) {
    system.stop_processor(victim);
    system.start_missing();
    system.wait_for_flow(None);
}

/// Restarts a processor with a fault armed, and waits for it to strike.
fn strike(system: &mut System, victim: usize, fault: &str) {
    system.stop_processor(victim);
    let processor = system.start_processor(victim, fault);
    wait_until(&format!("{fault} strikes"), || processor.log().contains("injected fault"));
}

/// It wakes either as soon as its partitions have moved, when its transaction may still be open, or once
/// the others have worked on them.
fn wake_zombie(system: &mut System, victim: usize, delay: Duration) {
    wait_until("the zombie is expelled", || {
        let others = (0..PROCESSORS).filter(|index| *index != victim);
        others.map(|index| system.processor(index).metric("hookfold_processor_partitions", "")).sum::<f64>()
            == f64::from(PARTITIONS)
    });
    if delay > Duration::from_millis(500) {
        system.wait_for_flow(Some(victim));
    }
    system.processor(victim).process.signal(Signal::CONT);
}

fn kill_leader(system: &mut System, topic: &str, partition: i32) {
    let node = Admin::of(&system.deployment).leader(topic, partition);
    system.brokers.cluster.kill(node);
    wait_until("another node leads", || Admin::of(&system.deployment).leader(topic, partition) != node);
    system.wait_for_flow(None);
    system.brokers.cluster.revive().unwrap();
}

/// Whether the first transaction's progress record has gone from the first partition.
fn is_compacted(deployment: &Deployment) -> bool {
    let mut scan = Scan::new(&deployment.kafka, Topic::Changelog, [(0, Offset::Beginning)]).unwrap();
    let mut count = 0;
    while let Some(record) = scan.next_record().unwrap() {
        if record.key() == Some(b"p") {
            return record.offset() > count + 50;
        }
        count += 1;
    }
    false
}

fn copy(from: &Path, to: &Path) {
    _ = fs::remove_dir_all(to);
    succeed(Command::new("cp").arg("-R").args([from, to]));
}

/// Damages every table: by cutting it short, or by overwriting bytes all through it.
fn corrupt(path: &Path, rng: &mut Rng) {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().for_each(|entry| corrupt(&entry.unwrap().path(), rng));
    }
    if path.parent().is_some_and(|parent| parent.ends_with("tables")) {
        let mut bytes = fs::read(path).unwrap();
        if rng.u8(..20) == 0 {
            bytes.truncate(bytes.len() / 2);
        }
        bytes.chunks_mut(64).for_each(|chunk| chunk[rng.usize(..chunk.len())] ^= rng.u8(1..));
        fs::write(path, bytes).unwrap();
    }
}

/// The state directory of a processor that ran on another cluster.
static FOREIGN_STATE: LazyLock<PathBuf> = LazyLock::new(|| {
    let mut other = Deployment::new("foreign", "");
    other.kafka.partitions = PARTITIONS;
    other.configure("");
    let processor = other.processor("state").ready();
    other.write_raw(Workload::new(0, 10, (0..100).map(|index| Story::new(0, index))), |_, _| {});
    other.settle();
    processor.stop();
    other.dir.join("state")
});
