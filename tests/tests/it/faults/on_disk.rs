//! Faults of a processor's disk, or a broker's. Each fault checks that it really happened.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use fastrand::Rng;
use hookfold_kafka::Topic;
use hookfold_state::scans;
use hookfold_tests::{Deployment, Story, Workload, assert_contains, succeed, wait_until};
use rdkafka::{Message, Offset};

use super::system::{PARTITIONS, PROCESSORS, System};
use crate::admin::Admin;
use crate::segments::{Log, files_under};

#[derive(Debug, Clone, Copy)]
pub(super) enum DiskFault {
    DeleteState,
    DeleteStateInUse,
    CorruptState,
    StaleState,
    ForeignState,
    UnwritableStore,
    /// One of the store's files, chosen at random, is deleted.
    LoseStoreFile,
    LoseJournal,
    /// Some files come back from an earlier copy, and the rest do not.
    RollBackStoreFiles,
    RestoreCompacted,
    /// A bit of an unprocessed batch flips on the leader's disk. It is repaired as the runbook says.
    CorruptOneReplica,
}

pub(super) fn inject(fault: DiskFault, system: &mut System, victim: usize, rng: &mut Rng) {
    let state_dir = system.state_dir(victim);
    let store = state_dir.join("store");
    let backup = state_dir.with_extension("backup");
    match fault {
        DiskFault::DeleteState => {
            system.processors[victim] = None;
            fs::remove_dir_all(&state_dir).unwrap();
        }
        DiskFault::DeleteStateInUse => {
            restart(system, victim);
            wait_until("the store is deleted", || fs::remove_dir_all(&store).is_ok());
            system.processor(victim).wait_for_log("wiping it");
        }
        DiskFault::CorruptState => {
            system.stop_processor(victim);
            corrupt(&store, rng);
            system.start_processor(victim, "").wait_for_log("wiping it");
        }
        DiskFault::StaleState => {
            system.stop_processor(victim);
            copy(&state_dir, &backup);
            restart(system, victim);
            system.stop_processor(victim);
            copy(&backup, &state_dir);
        }
        DiskFault::ForeignState => {
            system.stop_processor(victim);
            copy(&FOREIGN_STATE, &state_dir);
            system.start_processor(victim, "").wait_for_log("does not match the changelog");
        }
        DiskFault::UnwritableStore => {
            // File modes do not bind root, but nobody can create a file inside a file.
            fs::rename(&store, state_dir.join("moved")).unwrap();
            fs::write(&store, "").unwrap();
            assert_contains(
                &system.processors[victim].take().unwrap().refusal(),
                "cannot use the state directory",
            );
            system.wait_for_flow(None);
            fs::remove_dir_all(&state_dir).unwrap();
        }
        DiskFault::RestoreCompacted => {
            wait_until("the changelog is compacted", || is_compacted(&system.deployment));
            for index in 0..PROCESSORS {
                system.stop_processor(index);
                fs::remove_dir_all(system.state_dir(index)).unwrap();
            }
        }
        DiskFault::LoseStoreFile => {
            system.stop_processor(victim);
            fs::remove_file(rng.choice(files_under(&store)).unwrap()).unwrap();
        }
        DiskFault::LoseJournal => {
            system.stop_processor(victim);
            fs::remove_file(store.join("0.jnl")).unwrap();
            system.start_processor(victim, "").wait_for_log("wiping it");
        }
        DiskFault::RollBackStoreFiles => {
            system.stop_processor(victim);
            copy(&store, &backup);
            restart(system, victim);
            system.stop_processor(victim);
            for old in files_under(&backup).into_iter().filter(|_| rng.bool()) {
                let path = store.join(old.strip_prefix(&backup).unwrap());
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::copy(&old, path).unwrap();
            }
        }
        DiskFault::CorruptOneReplica => corrupt_one_replica(system, rng.i32(0..PARTITIONS)),
    }
}

fn corrupt_one_replica(system: &mut System, partition: i32) {
    (0..PROCESSORS).for_each(|index| system.stop_processor(index));
    let deployment = &system.deployment;
    let end = || deployment.ends(Topic::Raw)[partition as usize];
    let unprocessed = end();
    // Once the end has moved, the followers have their good copies.
    wait_until("more has been written", || end() > unprocessed);
    let topic = deployment.kafka.topic(Topic::Raw);
    let leader = Admin::of(deployment).leader(&topic, partition);
    let replica = Log::of(&system.brokers.dir, leader, &topic, partition);
    replica.batch_with(unprocessed).flip_last_byte();

    system.start_missing();
    wait_until("one partition has stopped, and the others go on", || {
        let count = |state| {
            let processors = system.processors.iter().flatten();
            processors.map(|it| it.metric("hookfold_processor_partitions", state)).sum::<f64>()
        };
        (count("stopped"), count("active")) == (1.0, f64::from(PARTITIONS - 1))
    });
    assert_eq!(system.kill_leader(&topic, partition), leader);
    replica.delete();
    system.wait_for_flow(None);
    system.brokers.cluster.revive().unwrap();
}

fn restart(system: &mut System, victim: usize) {
    system.stop_processor(victim);
    system.start_missing();
    system.wait_for_flow(None);
}

/// Whether the first transaction's progress record has gone from the first partition.
fn is_compacted(deployment: &Deployment) -> bool {
    let mut scan = scans::open(&deployment.kafka, Topic::Changelog, [(0, Offset::Beginning)]).unwrap();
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
fn corrupt(store: &Path, rng: &mut Rng) {
    let is_table = |file: &PathBuf| file.parent().is_some_and(|parent| parent.ends_with("tables"));
    for path in &files_under(store).into_iter().filter(is_table).collect::<Vec<_>>() {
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
