//! Transactions torn by a second copy of a request to commit, of which the client can know nothing.

use std::sync::{Arc, Mutex};

use hookfold_kafka::{Settings, Topic};
use hookfold_tests::{Deployment, Service, assert_contains, succeed};

use super::{each_once, fulfilments, repair, wait_until_stopped};
use crate::admin::Admin;
use crate::network::{END_TXN, Proxied, Treatment};
use crate::processor::{QUICK_SESSION, pay};

/// Order 0 commits whole. Order 1's transaction commits as far as `point`, and its processor dies.
fn tear(brokers: &Proxied, point: &str) -> Deployment {
    let kafka = Settings { partitions: 1, replication_factor: 1, ..Settings::new(&brokers.address) };
    let deployment = Deployment::on(kafka, point, QUICK_SESSION);
    let (copy, network) = (Arc::new(Mutex::new(None)), Arc::downgrade(&brokers.network));
    let shared = copy.clone();
    brokers.network.impose(move |frame| {
        if frame.is_request(END_TXN) {
            *shared.lock().unwrap() = Some(network.upgrade().unwrap().copy(frame));
        }
        Treatment::Pass
    });
    let mut doomed = deployment.faulty_processor("state", &format!("freeze@{point}:2")).ready();
    pay(&deployment, 0..1);
    deployment.settle();
    pay(&deployment, 1..2);
    doomed.wait_for_log("injected fault");
    let straggler = copy.lock().unwrap().take().unwrap();
    assert!(straggler.commits());
    deployment
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_torn_transaction_is_done_again_only_if_none_of_its_outputs_committed() {
    let brokers = Proxied::start("tears-kafka", 1, "");

    let deployment = tear(&brokers, "after-offsets");
    let mut heir = deployment.processor("state");
    heir.wait_until("it is ready", Service::is_ready);
    deployment.settle();
    assert_contains(&heir.log(), "committed its offsets and none of its outputs");
    assert_eq!(fulfilments(&deployment), each_once(0..2));

    let deployment = tear(&brokers, "after-outputs");
    // The outputs alone must give it away.
    Admin::of(&deployment).delete_group();
    let mut heir = deployment.processor("state");
    assert_contains(&wait_until_stopped(&mut heir, 1, 0), "after-outputs.order-state is ahead of it");
    pay(&deployment, 0..3);
    repair(&deployment, &mut heir);
    assert_eq!(fulfilments(&deployment), each_once(0..3));
    assert_eq!(deployment.records(Topic::Events).len(), 3);
    succeed(&mut deployment.command(&["audit"]));
}
