//! Damage to a local store, which mends itself.

use hookfold_kafka::Topic;
use hookfold_tests::{Deployment, assert_contains};

use super::{each_once, fulfilments, with_store};
use crate::processor::{QUICK_SESSION, pay};

#[test]
#[ignore = "needs Apache Kafka"]
fn one_that_has_lost_a_record_under_a_current_checkpoint_or_its_journal_is_restored() {
    let deployment = Deployment::new("bad-store", QUICK_SESSION);
    let store = deployment.dir.join("state/store");
    let run = || {
        let processor = deployment.processor("state").ready();
        pay(&deployment, 0..20);
        deployment.settle();
        processor.stop()
    };
    run();
    assert!(!run().contains("local store"));

    with_store(&deployment, deployment.kafka.partition_of(b"divit:7"), |table| {
        assert!(table.contains_key("edivit:7").unwrap());
        table.remove("edivit:7").unwrap();
    });
    assert_contains(&run(), "the local store does not match the changelog");

    std::fs::remove_file(store.join("0.jnl")).unwrap();
    assert_contains(&run(), "its journal file is missing");
    assert_eq!(fulfilments(&deployment), each_once(0..20));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_interrupted_restore_resumes_though_it_has_met_no_progress_record() {
    let mut deployment = Deployment::new("resumed", "");
    deployment.kafka.partitions = 1;
    deployment.configure(&format!("{QUICK_SESSION}\n[processor]\nstore_memory = '128 KiB'"));
    let processor = deployment.processor("state").ready();
    pay(&deployment, 0..2000);
    deployment.settle();
    crate::admin::Admin::of(&deployment).compact_eagerly(Topic::Changelog);
    // Compaction leaves a progress record only at the end, once a later write has closed the segment.
    hookfold_tests::wait_until("the changelog is compacted", || {
        pay(&deployment, 0..1);
        deployment.records(Topic::Changelog).iter().take(2000).all(|record| record.key != "p")
    });
    deployment.settle();
    processor.stop();

    deployment.faulty_processor("empty", "kill@restore:1800").wait_for_exit();
    let processor = deployment.processor("empty").ready();
    let read_again = processor.metric("hookfold_processor_restored_records_total", "");
    assert!((200.0..1000.0).contains(&read_again), "{read_again}");
    pay(&deployment, 0..2000);
    deployment.settle();
    assert_eq!(deployment.records(Topic::Events).len(), 2000);
}
