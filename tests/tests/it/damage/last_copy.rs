//! A local store is deleted only when its content is known to be bad, or known to be safe in the changelog.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use hookfold_kafka::{Settings, Topic};
use hookfold_tests::{Deployment, Service, program, succeed, wait_until};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::{each_once, fulfilments, recreate, repair, wait_until_stopped};
use crate::admin::Admin;
use crate::network::{Proxied, SERVICE};
use crate::processor::{QUICK_SESSION, pay};
use crate::segments::files_under;

/// Several times as long as `short-grace` keeps the store of an unowned partition.
const LONG_AFTER_THE_GRACE: Duration = Duration::from_secs(6);

/// Leaves the local store as the only whole copy of the state.
fn lose_raw_and_the_changelog(deployment: &Deployment) {
    Admin::of(deployment).delete_records(Topic::Raw);
    recreate(deployment, Topic::Changelog);
}

/// The first 20 orders are retried, and 20 more are paid.
#[track_caller]
fn assert_orders_are_remembered(deployment: &Deployment) {
    pay(deployment, 0..40);
    deployment.settle();
    assert_eq!(fulfilments(deployment), each_once(0..40));
}

fn after_20_orders(deployment: &Deployment, processor: Service) -> Service {
    let processor = processor.ready();
    pay(deployment, 0..20);
    deployment.settle();
    processor
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_long_outage_of_kafka_deletes_no_store() {
    let brokers = Proxied::start("long-outage-kafka", 1, "");
    let kafka =
        Settings { partitions: 2, replication_factor: 1, ..Settings::new(&brokers.cluster.brokers()) };
    let deployment = Deployment::on(kafka, "long-outage", "");
    let client_id = format!("[kafka.properties]\n'client.id' = '{SERVICE}processor'");
    deployment.configure_as("hookfold.toml", &brokers.address, &format!("{client_id}\n{QUICK_SESSION}"));
    let mut processor = after_20_orders(&deployment, deployment.faulty_processor("state", "short-grace"));

    brokers.network.hold(|frame| frame.is_from_a_service());
    processor.wait_for_log("gave up partitions");
    std::thread::sleep(LONG_AFTER_THE_GRACE);
    brokers.network.heal();

    assert_orders_are_remembered(&deployment);
    assert_eq!(processor.metric("hookfold_processor_restored_records_total", ""), 0.0);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn the_store_of_a_partition_that_moved_goes_only_if_the_changelog_is_whole() {
    let deployment = Deployment::new("moved-store", QUICK_SESSION);
    let mut first = after_20_orders(&deployment, deployment.faulty_processor("state", "short-grace"));
    lose_raw_and_the_changelog(&deployment);
    wait_until_stopped(&mut first, 2, 0);

    let mut second = deployment.processor("second");
    wait_until_stopped(&mut second, 1, 0);
    std::thread::sleep(LONG_AFTER_THE_GRACE);
    second.stop();
    wait_until_stopped(&mut first, 2, 0);
    succeed(&mut deployment.command(&["repair", "--yes"]));
    first.wait_until("the repair has ended", |it| it.is_ready() || it.log().contains("cannot be repaired"));
    assert!(first.is_ready(), "{}", first.log());
    assert!(first.log().contains("keeping the local store"));
    assert_orders_are_remembered(&deployment);

    let _second = deployment.processor("second");
    first.wait_for_log("deleted the local store");
}

/// A limit on the size of files stands in for a full disk. The log goes through a pipe, which has no such limit.
fn processor_whose_disk_can_fill(deployment: &Deployment) -> Service {
    Service::start(deployment.log_file("state"), |_, admin| {
        let mut command = Command::new("bash");
        command.args(["-c", r#"trap "" XFSZ; exec "$@" > >(cat) 2>&1"#, "bash"]).arg(program("hookfold"));
        command.args(["processor", "--state-dir", "state", "--admin", admin]).current_dir(&deployment.dir);
        command
    })
}

fn set_disk_full(processor: &Service, is_full: bool) {
    let pid = Pid::from_raw(processor.process.id() as i32);
    prlimit(pid, Resource::Fsize, Rlimit { current: is_full.then_some(0), maximum: None }).unwrap();
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_disk_that_fills_during_a_repair_wipes_nothing() {
    let deployment = Deployment::new("full-in-repair", QUICK_SESSION);
    let mut processor = after_20_orders(&deployment, processor_whose_disk_can_fill(&deployment));
    lose_raw_and_the_changelog(&deployment);
    wait_until_stopped(&mut processor, 2, 0);

    set_disk_full(&processor, true);
    succeed(&mut deployment.command(&["repair", "--yes"]));
    processor.wait_until("it names the cause", |it| {
        it.admin_get("/readyz").is_some_and(|(_, why)| why.contains("free some space"))
    });
    set_disk_full(&processor, false);
    let _processor = processor.ready();
    assert_orders_are_remembered(&deployment);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn changes_that_a_full_disk_refused_are_kept_until_it_has_room() {
    let deployment = Deployment::new("full-before-flush", QUICK_SESSION);
    let mut processor = after_20_orders(&deployment, processor_whose_disk_can_fill(&deployment));
    set_disk_full(&processor, true);
    lose_raw_and_the_changelog(&deployment);
    processor.wait_for_log("free some space");

    set_disk_full(&processor, false);
    wait_until_stopped(&mut processor, 2, 0);
    repair(&deployment, &mut processor);
    assert_orders_are_remembered(&deployment);
}

fn tables_with(deployment: &Deployment, text: &str) -> Vec<PathBuf> {
    let is_table = |file: &PathBuf| file.parent().is_some_and(|parent| parent.ends_with("tables"));
    let has_text = |file: &PathBuf| String::from_utf8_lossy(&std::fs::read(file).unwrap()).contains(text);
    files_under(&deployment.dir.join("state")).into_iter().filter(is_table).filter(has_text).collect()
}

#[test]
#[ignore = "needs Apache Kafka"]
fn damage_to_one_partitions_files_costs_no_other_partition_its_store() {
    let deployment = Deployment::new("one-damaged", QUICK_SESSION);
    after_20_orders(&deployment, deployment.processor("state")).stop();
    let table = &tables_with(&deployment, "edivit:")[0];
    let mut bytes = std::fs::read(table).unwrap();
    // The table begins with its records, so it can still be opened.
    bytes[100] ^= 1;
    std::fs::write(table, bytes).unwrap();

    let processor = deployment.processor("state").ready();
    assert_eq!(processor.metric("hookfold_processor_store_wipes_total", ""), 1.0);
    let restored = processor.metric("hookfold_processor_restored_records_total", "") as usize;
    assert!((1..deployment.records(Topic::Changelog).len()).contains(&restored), "{restored}");
    assert_orders_are_remembered(&deployment);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_store_that_cannot_be_opened_is_set_aside_until_the_changelog_is_whole() {
    let deployment = Deployment::new("set-aside", QUICK_SESSION);
    after_20_orders(&deployment, deployment.processor("state")).stop();
    recreate(&deployment, Topic::Changelog);
    std::fs::remove_file(deployment.dir.join("state/store/0.jnl")).unwrap();
    let set_aside = deployment.dir.join("state/store.damaged");

    let mut processor = deployment.faulty_processor("state", "short-grace");
    wait_until_stopped(&mut processor, 2, 0);
    assert_eq!(tables_with(&deployment, "edivit:").len(), 2);
    processor.wait_for_log("keeping the local store");
    assert!(set_aside.exists());

    repair(&deployment, &mut processor);
    wait_until("the damaged store is deleted", || !set_aside.exists());
    assert_orders_are_remembered(&deployment);
}
