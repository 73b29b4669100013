//! A restore or a repair changes a whole local store only once its result has been proved.

use hookfold_kafka::Topic;
use hookfold_schemas::{OrderState, Record};
use hookfold_state::{Digest, PROGRESS_KEY, Progress, read_progress};
use hookfold_tests::{Deployment, succeed};

use super::{append, each_once, fulfilments, recreate, repair, wait_until_stopped, with_store};
use crate::admin::Admin;
use crate::processor::{QUICK_SESSION, pay};

/// One partition, of which the stopped processor `state` has 20 orders. Its memory holds only a few hundred.
fn after_20_orders(prefix: &str) -> Deployment {
    let mut deployment = Deployment::new(prefix, "");
    deployment.kafka.partitions = 1;
    deployment.configure(&format!("{QUICK_SESSION}\n[processor]\nstore_memory = '128 KiB'"));
    let processor = deployment.processor("state").ready();
    pay(&deployment, 0..20);
    deployment.settle();
    processor.stop();
    deployment
}

fn stored_records(deployment: &Deployment) -> Vec<(fjall::Slice, fjall::Slice)> {
    with_store(deployment, 0, |table| table.iter().map(|record| record.into_inner().unwrap()).collect())
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_long_catch_up_from_a_changelog_with_a_hole_leaves_the_store_fit_for_a_repair() {
    let deployment = after_20_orders("spoilt-by-catch-up");
    let other = deployment.processor("other").ready();
    append(&deployment, Topic::Changelog, b"edivit:7", None);
    pay(&deployment, 20..1000);
    deployment.settle();
    other.stop();
    Admin::of(&deployment).delete_records_before(Topic::Raw, 0, 20);

    let mut processor = deployment.processor("state");
    wait_until_stopped(&mut processor, 1, 0);
    succeed(&mut deployment.command(&["repair", "--yes"]));
    processor
        .wait_until("the repair has ended", |it| it.is_ready() || it.log().contains("cannot be repaired"));
    assert!(processor.is_ready(), "{}", processor.log());
    pay(&deployment, 0..1000);
    deployment.settle();
    assert_eq!(fulfilments(&deployment), each_once(0..1000));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_repair_that_is_refused_leaves_the_store_as_it_was() {
    let deployment = after_20_orders("spoilt-by-repair");
    let before = stored_records(&deployment);
    let other = deployment.processor("other").ready();
    pay(&deployment, 20..1000);
    deployment.settle();
    other.stop();
    let mut never_in_raw = Vec::new();
    OrderState { revision: 1, ..OrderState::default() }
        .encode(OrderState::single_object_frame(), &mut never_in_raw);
    append(&deployment, Topic::OrderState, b"divit:unknown", Some(&never_in_raw));
    recreate(&deployment, Topic::Changelog);

    let mut processor = deployment.processor("state");
    wait_until_stopped(&mut processor, 1, 0);
    succeed(&mut deployment.command(&["repair", "--yes"]));
    processor.wait_for_log("cannot be repaired");
    processor.stop();
    assert!(stored_records(&deployment) == before);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_changelog_that_adds_up_but_lacks_published_orders_does_not_replace_the_store() {
    let deployment = after_20_orders("spoilt-by-lineage");
    let before = stored_records(&deployment);
    // As when the changelog has been cut back to before a repair: an empty state of another lineage.
    let changelog_start = deployment.ends(Topic::Changelog)[0];
    let earlier = Progress {
        lineage: 1,
        next_offset: 0,
        digest: Some(Digest::default()),
        changelog_start,
        ..read_progress(&deployment.kafka, 0).unwrap()
    };
    append(&deployment, Topic::Changelog, PROGRESS_KEY, Some(&earlier.encode()));

    let mut processor = deployment.processor("state");
    wait_until_stopped(&mut processor, 1, 0);
    processor.stop();
    assert!(stored_records(&deployment) == before);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_store_is_recognised_as_long_as_any_of_its_topics_is_left() {
    let deployment = after_20_orders("one-topic-left");
    for topic in [Topic::Raw, Topic::OrderState, Topic::Changelog] {
        recreate(&deployment, topic);
    }
    let mut processor = deployment.processor("state");
    wait_until_stopped(&mut processor, 1, 0);
    repair(&deployment, &mut processor);

    pay(&deployment, 0..30);
    deployment.settle();
    let mut fulfilled = fulfilments(&deployment);
    fulfilled.retain(|_, count| *count > 0);
    assert_eq!(fulfilled, each_once(20..30));
}
