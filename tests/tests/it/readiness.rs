//! A processor is ready only while it can process its input.

use hookfold_kafka::{Settings, Topic};
use hookfold_tests::{Deployment, Service};

use crate::admin::Admin;
use crate::network::{LIST_OFFSETS, Proxied};
use crate::processor::{QUICK_SESSION, pay};

const FETCH: i16 = 1;
const JOIN_GROUP: i16 = 11;
const HEARTBEAT: i16 = 12;

#[track_caller]
fn wait_until_stalled(processor: &mut Service, reasons: &[&str]) {
    processor.wait_until(&format!("it says {reasons:?}"), |it| {
        let (status, body) = it.admin_get("/readyz").unwrap();
        status == 503 && reasons.iter().all(|part| body.contains(part))
    });
    let gauges =
        ["hookfold_processor_ready", "hookfold_processor_stalled"].map(|name| processor.metric(name, ""));
    assert_eq!(gauges, [0.0, 1.0]);
    assert_eq!(processor.admin_get("/healthz").unwrap().0, 200);
}

#[track_caller]
fn assert_recovers(deployment: &Deployment, processor: &mut Service, orders: usize) {
    deployment.settle();
    processor.wait_until("it is ready", Service::is_ready);
    assert_eq!(processor.metric("hookfold_processor_stalled", ""), 0.0);
    assert_eq!(deployment.records(Topic::OrderState).len(), orders);
    processor.wait_for_log("ready again");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_processor_whose_transactions_all_fail_is_not_ready_and_says_why() {
    let deployment = Deployment::new("stalled", QUICK_SESSION);
    let mut processor = deployment.processor("state").ready();
    let limit = |bytes| Admin::of(&deployment).configure(Topic::Events, &[("max.message.bytes", bytes)]);
    // Room for a transaction's marker, and for no event.
    limit("100");
    pay(&deployment, 0..20);
    wait_until_stalled(&mut processor, &["has had input and no commit", "too large"]);
    assert!(processor.metric("hookfold_processor_producers_replaced_total", "") > 1.0);
    limit("5242880");
    assert_recovers(&deployment, &mut processor, 20);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_processor_outside_its_group_or_cut_off_from_its_input_is_not_ready_though_kafka_answers() {
    let brokers = Proxied::start("outside-kafka", 1, "");
    let kafka = Settings { partitions: 2, replication_factor: 1, ..Settings::new(&brokers.address) };
    let deployment = Deployment::on(kafka, "outside", QUICK_SESSION);
    let mut processor = deployment.processor("state").ready();
    brokers.network.hold(|frame| frame.is_request(HEARTBEAT) || frame.is_request(JOIN_GROUP));
    wait_until_stalled(&mut processor, &["outside the consumer group"]);
    brokers.network.heal();
    pay(&deployment, 0..20);
    assert_recovers(&deployment, &mut processor, 20);

    brokers.network.hold(|frame| frame.is_request(FETCH) || frame.is_request(LIST_OFFSETS));
    wait_until_stalled(&mut processor, &["a leader of the raw topic has not answered"]);
    brokers.network.heal();
    pay(&deployment, 20..40);
    assert_recovers(&deployment, &mut processor, 40);
}
