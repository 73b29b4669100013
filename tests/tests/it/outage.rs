//! Kafka is down, and no webhook is lost.

use hookfold_kafka::{Settings, Topic};
use hookfold_schemas::Event;
use hookfold_tests::{Deployment, Sender, Service, cluster_options, sample, start_cluster};

use crate::sharing_the_machine;

#[test]
#[ignore = "needs Apache Kafka"]
fn the_spool_carries_webhooks_through_an_outage_and_a_kill_9() {
    let _machine = sharing_the_machine();
    let mut cluster = start_cluster(cluster_options("outage-kafka", 1));
    let kafka = Settings { partitions: 2, replication_factor: 1, ..Settings::new(&cluster.brokers()) };
    let deployment = Deployment::on(kafka, "outage", "[ingress]\nack_timeout = '500ms'");
    let (mut plain, mut processor) = deployment.start();
    deployment.configure("[ingress.spool]\ndir = 'spool'\nmax_size = '20 KiB'");
    let spooling = deployment.ingress().ready();
    let status =
        |ingress: &Service, id: &str| Sender::to(ingress.listen).post("divit", sample("divit/paid", id));

    cluster.kill(0);
    assert_eq!(status(&spooling, "0"), Some(200));
    assert_eq!(status(&plain, "0"), Some(503));
    assert_eq!(Sender::to(plain.listen).post("carry1st", "{}").unwrap(), 400);
    for service in [&mut plain, &mut processor] {
        service.wait_until("it is not ready", |service| !service.is_ready());
        assert_eq!(service.admin_get("/healthz").unwrap().0, 200);
    }

    drop(spooling);
    let mut spooling = deployment.ingress().ready();
    let taken = (1..1000).take_while(|n| status(&spooling, &n.to_string()) == Some(200)).count() + 1;
    assert!((40..100).contains(&taken), "{taken}");
    assert_eq!(status(&spooling, "0"), Some(503));
    assert_eq!(
        (spooling.metric("hookfold_ingress_spool_records", ""), spooling.is_ready()),
        (taken as f64, false)
    );

    cluster.revive().unwrap();
    spooling.wait_until("the spool is empty", |ingress| ingress.metrics().contains("_spool_records 0\n"));
    plain.wait_until("it stores again", |plain| status(plain, "0") == Some(200));
    deployment.settle();
    let mut ids: Vec<usize> = deployment
        .decoded::<Event>(Topic::Events)
        .iter()
        .map(|event| event.entity_id.parse().unwrap())
        .collect();
    // What was refused may have arrived all the same.
    ids.retain(|id| *id != taken);
    ids.sort_unstable();
    assert_eq!(ids, Vec::from_iter(0..taken));
    assert!(deployment.records(Topic::DeadLetter).iter().all(|letter| letter.key == "carry1st:"));
    processor.wait_until("it is ready", Service::is_ready);
}
