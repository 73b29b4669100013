//! Damage to the changelog.

use hookfold_kafka::Topic;
use hookfold_tests::{Deployment, assert_contains, fail, shared_broker_dir, succeed};

use super::{append, each_once, fulfilments, repair, wait_until_stopped};
use crate::admin::Admin;
use crate::processor::{QUICK_SESSION, pay};
use crate::segments::Log;

/// Forty orders, paid in two rounds, between which `meanwhile` runs.
fn history(name: &str, meanwhile: impl FnOnce(&Deployment)) -> Deployment {
    let deployment = Deployment::new(name, QUICK_SESSION);
    let processor = deployment.processor("state").ready();
    pay(&deployment, 0..20);
    deployment.settle();
    meanwhile(&deployment);
    pay(&deployment, 20..40);
    deployment.settle();
    processor.stop();
    deployment
}

/// With `state` as its directory, a processor stops partition 0 alone and completes no old order again.
fn assert_stops_and_is_repaired(deployment: &Deployment, state: &str, cause: &str) {
    pay(deployment, 0..50);
    let mut processor = deployment.processor(state);
    let why = wait_until_stopped(&mut processor, 1, 1);
    assert!(["partition 0", cause, "hookfold repair"].iter().all(|part| why.contains(part)), "{why}");
    repair(deployment, &mut processor);
    processor.stop();

    let _newcomer = deployment.processor("newcomer").ready();
    pay(deployment, 0..60);
    deployment.settle();
    assert_eq!(fulfilments(deployment), each_once(0..60));
    assert_eq!([Topic::Events, Topic::OrderState].map(|topic| deployment.records(topic).len()), [60, 60]);
    succeed(&mut deployment.command(&["audit"]));
    succeed(&mut deployment.command(&["check"]));
}

/// As a spell of the wrong cleanup policy would.
fn cut_start(deployment: &Deployment, before: i64) {
    let admin = Admin::of(deployment);
    admin.configure(Topic::Changelog, &[("cleanup.policy", "delete")]);
    admin.delete_records_before(Topic::Changelog, 0, before);
    admin.configure(Topic::Changelog, &[("cleanup.policy", "compact")]);
}

fn write(deployment: &Deployment, key: &str, value: Option<&str>) {
    append(deployment, Topic::Changelog, key.as_bytes(), value.map(str::as_bytes));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn one_that_has_lost_its_start_is_made_again_from_raw() {
    let deployment = history("cut", |_| {});
    cut_start(&deployment, 3);
    assert_contains(&fail(&mut deployment.command(&["check"])), "cut.changelog has lost its first records");
    assert_stops_and_is_repaired(&deployment, "empty", "it now begins at offset 3");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn where_raw_is_trimmed_too_only_a_local_store_can_mend_it() {
    let deployment = history("cut-and-trimmed", |_| {});
    cut_start(&deployment, 3);
    Admin::of(&deployment).delete_records(Topic::Raw);
    pay(&deployment, 0..40);

    let mut storeless = deployment.processor("empty");
    wait_until_stopped(&mut storeless, 1, 1);
    succeed(&mut deployment.command(&["repair", "--partition", "0", "--yes"]));
    storeless.wait_for_log("it cannot be repaired");
    storeless.stop();

    let _processor = deployment.processor("state").ready();
    deployment.settle();
    assert_eq!(fulfilments(&deployment), each_once(0..40));
    assert_eq!(deployment.records(Topic::Events).len(), 40);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_record_missing_from_the_middle_is_noticed() {
    let deployment = history("holed", |deployment| {
        let mut keys = (0..20).map(|id| format!("divit:{id}"));
        let key = keys.find(|key| deployment.kafka.partition_of(key.as_bytes()) == 0).unwrap();
        write(deployment, &format!("e{key}"), None);
    });
    assert_stops_and_is_repaired(&deployment, "empty", "does not add up");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_strangers_record_is_noticed() {
    let deployment = history("stranger", |_| {});
    write(&deployment, "hello", Some("{}"));
    assert_stops_and_is_repaired(&deployment, "state", "does not end with a progress record");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_flipped_bit_is_noticed() {
    let deployment = history("bit-rot", |_| {});
    Log::of(&shared_broker_dir(), 0, "bit-rot.changelog", 0).batch_with(0).flip_last_byte();
    assert_stops_and_is_repaired(&deployment, "empty", "changelog 0:0-");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn damage_behind_a_sound_store_is_found_by_the_audit_and_repaired_at_a_restart() {
    let deployment = history("hidden-rot", |_| {});
    Log::of(&shared_broker_dir(), 0, "hidden-rot.changelog", 0).batch_with(0).flip_last_byte();
    Admin::of(&deployment).delete_records(Topic::Raw);
    let processor = deployment.processor("state").ready();
    assert_contains(&fail(&mut deployment.command(&["audit"])), "changelog 0:0-");
    succeed(&mut deployment.command(&["repair", "--yes"]));
    processor.stop();

    let log = deployment.processor("state").ready().stop();
    assert_eq!(log.matches("repaired a partition").count(), 1, "{log}");
    let _newcomer = deployment.processor("newcomer").ready();
    pay(&deployment, 0..50);
    deployment.settle();
    assert_eq!(fulfilments(&deployment), each_once(0..50));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn one_that_was_deleted_is_missed_even_once_the_groups_offsets_are_gone_too() {
    let deployment = history("amnesia", |_| {});
    let mut processor = deployment.processor("state").ready();
    Admin::of(&deployment).delete(Topic::Changelog);
    deployment.create_topics();
    pay(&deployment, 0..50);
    wait_until_stopped(&mut processor, 2, 0);
    processor.wait_for_log("has lost committed records");
    processor.stop();

    Admin::of(&deployment).delete_group();
    let mut processor = deployment.processor("empty");
    assert_contains(&wait_until_stopped(&mut processor, 2, 0), "has lost committed records");
    assert_contains(&fail(&mut deployment.command(&["check"])), "amnesia.changelog has lost its records");
    assert_eq!(deployment.records(Topic::OrderState).len(), 40);
    repair(&deployment, &mut processor);
    assert_eq!(fulfilments(&deployment), each_once(0..50));
}
