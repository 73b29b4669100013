//! Partitions that have lost their last records, as after an unclean election.

use hookfold_kafka::{Settings, Topic};
use hookfold_schemas::OrderState;
use hookfold_tests::{Deployment, assert_contains, cluster_options, start_cluster, succeed};

use super::{each_once, fulfilments, repair, wait_until_stopped};
use crate::processor::{QUICK_SESSION, orders_on, pay, payments};
use crate::segments::Log;

#[test]
#[ignore = "needs Apache Kafka"]
fn each_is_noticed_and_repaired_with_nothing_fulfilled_twice() {
    let options = cluster_options("tails-kafka", 1);
    let (dir, mut cluster) = (options.dir.clone(), start_cluster(options));
    let kafka = Settings { partitions: 4, replication_factor: 1, ..Settings::new(&cluster.brokers()) };
    let deployment = Deployment::on(kafka, "tails", QUICK_SESSION);
    let processor = deployment.processor("state").ready();
    // These are past the window by the time of the damage, so folding them again would repeat their events.
    let old = orders_on(&deployment, 0..4, 0..2);
    deployment.write_raw(payments(old), |delivery, _| delivery.received_at.0 -= 40 * 86_400_000);
    deployment.settle();
    let losers = [Topic::Raw, Topic::OrderState, Topic::Changelog];
    let kept = losers.map(|topic| deployment.ends(topic));
    pay(&deployment, orders_on(&deployment, 0..4, 2..4));
    deployment.settle();
    processor.stop();

    cluster.kill(0);
    for (partition, topic) in (0..).zip(losers) {
        let log = Log::of(&dir, 0, &deployment.kafka.topic(topic), partition);
        log.batch_with(kept[partition as usize][partition as usize]).cut_off();
    }
    cluster.revive().unwrap();
    // `raw` grows past where it was, so its length gives nothing away.
    pay(&deployment, orders_on(&deployment, 0..4, 4..8));

    let mut processor = deployment.processor("empty");
    wait_until_stopped(&mut processor, 3, 1);
    for cause in [
        "0 of tails.raw has lost its end",
        "1 of tails.order-state has lost its end",
        "2 of tails.changelog has lost",
    ] {
        assert_contains(&processor.log(), cause);
    }
    repair(&deployment, &mut processor);

    let mut expected = each_once(orders_on(&deployment, 0..4, 0..8));
    for order in orders_on(&deployment, 1..2, 2..4) {
        assert_contains(&processor.log(), &format!("\"divit:{order}\""));
        expected.insert(order, 0);
    }
    assert_eq!(fulfilments(&deployment), expected);
    assert_eq!(deployment.decoded::<OrderState>(Topic::OrderState).len(), 32);
    assert_eq!(deployment.records(Topic::Events).len(), 32);
    succeed(&mut deployment.command(&["audit"]));
}
