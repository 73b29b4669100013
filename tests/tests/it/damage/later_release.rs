//! A record from a later release stops its partition until hookfold is upgraded, and nothing is wiped.

use hookfold_kafka::Topic;
use hookfold_state::{Digest, PROGRESS_KEY, read_progress};
use hookfold_tests::{Deployment, Service, assert_contains, wait_until};

use super::{append, each_once, fulfilments, wait_until_stopped, with_store};
use crate::processor::{QUICK_SESSION, orders_on, pay};

/// A stopped processor that has had three orders on each of two partitions.
fn after_some_orders(prefix: &str) -> Deployment {
    let deployment = Deployment::new(prefix, QUICK_SESSION);
    let processor = deployment.processor("state").ready();
    pay(&deployment, orders_on(&deployment, 0..2, 0..3));
    deployment.settle();
    processor.stop();
    deployment
}

#[track_caller]
fn assert_only_partition_0_stops(deployment: &Deployment, mut processor: Service) {
    let why = wait_until_stopped(&mut processor, 1, 1);
    assert_contains(&why, "partition 0 is stopped");
    assert_contains(&why, "upgrade hookfold");

    pay(deployment, orders_on(deployment, 0..2, 3..5));
    let expected = each_once([orders_on(deployment, 0..1, 0..3), orders_on(deployment, 1..2, 0..5)].concat());
    wait_until("the other partition goes on", || fulfilments(deployment) == expected);
    assert_eq!(processor.metric("hookfold_processor_store_wipes_total", ""), 0.0);
    processor.stop();
    let key = format!("edivit:{}", orders_on(deployment, 0..1, 0..1)[0]);
    assert!(with_store(deployment, 0, |table| table.contains_key(key).unwrap()));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_later_progress_record_stops_only_its_partition() {
    let deployment = after_some_orders("later-progress");
    append(&deployment, Topic::Changelog, PROGRESS_KEY, Some(&[3, 1, 2, 3]));
    assert_only_partition_0_stops(&deployment, deployment.processor("state"));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_local_store_of_a_later_release_stops_only_its_partition() {
    let deployment = after_some_orders("later-store");
    with_store(&deployment, 0, |table| {
        let with_another_field = [&table.get("\0checkpoint").unwrap().unwrap()[..], &[7]].concat();
        table.insert("\0checkpoint", with_another_field).unwrap();
    });
    assert_only_partition_0_stops(&deployment, deployment.processor("state"));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_order_with_a_later_field_stops_only_its_partition_when_it_is_next_needed() {
    let deployment = after_some_orders("later-field");
    let order = orders_on(&deployment, 0..1, 0..1)[0];
    let key = format!("edivit:{order}").into_bytes();
    let stored = with_store(&deployment, 0, |table| table.get(&key).unwrap().unwrap().to_vec());
    let mut later = [&stored[..], &[1]].concat();
    // The byte after the version is the set of the fields that follow. No field has the number 6.
    later[1] |= 1 << 6;
    let mut progress = read_progress(&deployment.kafka, 0).unwrap();
    let [before, after] = [&stored, &later].map(|value| Digest::of(&key, Some(value)));
    progress.digest = progress.digest.map(|digest| digest.minus(before).plus(after));
    append(&deployment, Topic::Changelog, &key, Some(&later));
    append(&deployment, Topic::Changelog, PROGRESS_KEY, Some(&progress.encode()));

    let processor = deployment.processor("state").ready();
    pay(&deployment, [order]);
    assert_only_partition_0_stops(&deployment, processor);
}
