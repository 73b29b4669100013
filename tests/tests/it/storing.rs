//! The ingress is ready only while it can store, and recovers by itself.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use hookfold_kafka::{Settings, Topic};
use hookfold_local_kafka::{ClusterOptions, free_port};
use hookfold_tests::{
    Deployment, Sender, Service, assert_contains, cluster_options, sample, start_cluster, wait_until,
};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::mocking::MockCluster;
use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};
use rustix::process::Signal;

use crate::admin::Admin;
use crate::network::{LIST_OFFSETS, Proxied, Treatment};
use crate::processor::pay;
use crate::tools::certificates;

pub(crate) fn post(ingress: &Service, id: &str) -> u16 {
    Sender::to(ingress.listen).post("divit", sample("divit/paid", id)).unwrap()
}

#[track_caller]
pub(crate) fn wait_until_not_ready(ingress: &mut Service, cause: &str) {
    ingress.wait_until(&format!("it is not ready, because of {cause:?}"), |ingress| {
        ingress.admin_get("/readyz").is_some_and(|(status, reason)| status == 503 && reason.contains(cause))
    });
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_ingress_whose_writes_all_fail_is_not_ready_until_they_work_again() {
    let deployment = Deployment::new("unwritable", "");
    let mut ingress = deployment.ingress().ready();
    let admin = Admin::of(&deployment);
    // No record reaches the broker in the millisecond in which it was made.
    admin.configure(Topic::Raw, &[("message.timestamp.before.max.ms", "0")]);
    ingress.wait_until("a write fails", |ingress| post(ingress, "a") == 503);
    wait_until_not_ready(&mut ingress, "Invalid timestamp");

    ingress.wait_for_log("replacing the Kafka clients");
    assert!(!ingress.is_ready());
    assert_eq!(ingress.metric("hookfold_ingress_kafka_up", ""), 0.0);
    assert_eq!(hookfold_tests::get(&format!("http://{}/", ingress.listen)).unwrap().0, 503);

    admin.configure(Topic::Raw, &[]);
    ingress.wait_until("it is ready, with no traffic", Service::is_ready);
    assert_eq!(post(&ingress, "b"), 200);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_raw_topic_that_is_made_again_is_checked_again() {
    let deployment = Deployment::new("remade", "");
    let mut ingress = deployment.ingress().ready();
    let admin = Admin::of(&deployment);
    assert_eq!(post(&ingress, "a"), 200);

    // While it is frozen, the ingress never sees the topic missing.
    ingress.process.signal(Signal::STOP);
    admin.delete(Topic::Raw);
    let client: AdminClient<_> = deployment.kafka.producer(&[]).create().unwrap();
    let compacted =
        NewTopic::new("remade.raw", 2, TopicReplication::Fixed(1)).set("cleanup.policy", "compact");
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    wait_until("it is made again", || {
        runtime.block_on(client.create_topics([&compacted], &AdminOptions::new())).unwrap()[0].is_ok()
    });
    ingress.process.signal(Signal::CONT);
    wait_until_not_ready(&mut ingress, "set cleanup.policy=delete");
    assert_eq!(post(&ingress, "b"), 503);

    admin.configure(Topic::Raw, &[]);
    ingress.wait_until("it is ready", Service::is_ready);
    assert_eq!(post(&ingress, "c"), 200);

    admin.delete(Topic::Raw);
    wait_until_not_ready(&mut ingress, "no topic remade.raw");
    ingress.wait_until("it has made the topic itself", Service::is_ready);
    assert_eq!(post(&ingress, "d"), 200);

    // Added partitions leave the old ones in place, so they are no reason to refuse webhooks.
    admin.add_partitions(Topic::Raw, 3);
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(post(&ingress, "e"), 200);
    let mut keys: Vec<_> = deployment.records(Topic::Raw).into_iter().map(|record| record.key).collect();
    keys.sort();
    assert_eq!(keys, ["divit:d", "divit:e"]);
}

/// librdkafka's in-process cluster can be told to fail in ways that a real one cannot.
#[test]
fn one_leaderless_partition_leaves_the_ingress_ready_and_a_fatal_error_passes() {
    let cluster = MockCluster::new(1).unwrap();
    cluster.create_topic("mock.raw", 2, 1).unwrap();
    // From version 10 a refusal names the new leader, and the mock cluster crashes if there is none.
    cluster.apiversion(RDKafkaApiKey::Produce, Some(3), Some(9)).unwrap();
    let kafka =
        Settings { partitions: 2, replication_factor: 1, ..Settings::new(&cluster.bootstrap_servers()) };
    let deployment = Deployment::on(kafka, "mock", "[ingress]\nack_timeout = '2s'");
    let mut ingress = deployment.ingress().ready();
    let [on_0, on_1] = [0, 1].map(|partition| {
        let is_there =
            |id: &String| deployment.kafka.partition_of(format!("divit:{id}").as_bytes()) == partition;
        (0..).map(|n: u32| n.to_string()).find(is_there).unwrap()
    });

    cluster.partition_leader("mock.raw", 1, None).unwrap();
    assert_eq!(post(&ingress, &on_1), 503);
    // Let the ingress check Kafka a few times.
    std::thread::sleep(Duration::from_secs(3));
    assert!(ingress.is_ready() && !ingress.log().contains("takes no webhook"), "{}", ingress.log());
    assert_eq!(post(&ingress, &on_0), 200);
    cluster.partition_leader("mock.raw", 1, Some(1)).unwrap();

    let fatal = RDKafkaRespErr::RD_KAFKA_RESP_ERR_OUT_OF_ORDER_SEQUENCE_NUMBER;
    cluster.request_errors(RDKafkaApiKey::Produce, &[fatal]);
    ingress.wait_until("a write fails", |ingress| post(ingress, &on_0) == 503);
    ingress.wait_for_log("replacing the Kafka clients");
    ingress.wait_until("it stores again", |ingress| [&on_0, &on_1].iter().all(|id| post(ingress, id) == 200));
}

const PROBE: &str = "service-probe";
const PRODUCER: &str = "service-producer";

/// A ready ingress behind a proxy that can tell its health probe's connections from its producer's.
fn proxied_ingress(prefix: &str) -> (Proxied, Service) {
    let brokers = Proxied::start(&format!("{prefix}-kafka"), 1, "");
    let kafka = Settings { partitions: 2, replication_factor: 1, ..Settings::new(&brokers.address) };
    let client_ids =
        format!("[kafka.consumer]\n'client.id' = '{PROBE}'\n[kafka.producer]\n'client.id' = '{PRODUCER}'");
    let ingress = Deployment::on(kafka, prefix, &client_ids).ingress().ready();
    assert_eq!(post(&ingress, "a"), 200, "{}", ingress.log());
    (brokers, ingress)
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_write_that_succeeded_as_an_outage_began_does_not_vouch_for_the_producer_afterwards() {
    let (brokers, mut ingress) = proxied_ingress("last-write");
    let is_probing = Arc::new(AtomicBool::new(false));
    let seen = is_probing.clone();
    brokers.network.impose(move |frame| {
        if frame.client != PROBE {
            return Treatment::Pass;
        }
        seen.store(true, Ordering::SeqCst);
        Treatment::Hold
    });
    // The write succeeds during the very probe that is the first to fail.
    wait_until("the ingress probes Kafka", || is_probing.load(Ordering::SeqCst));
    assert_eq!(post(&ingress, "b"), 200, "{}", ingress.log());
    brokers.network.silence_open_connections();
    brokers.network.heal();

    ingress.wait_for_log("can be written to again");
    assert_eq!(post(&ingress, "c"), 200, "{}", ingress.log());
}

#[test]
#[ignore = "needs Apache Kafka"]
fn after_an_outage_the_ingress_is_not_ready_until_its_producer_reaches_a_leader() {
    let (brokers, mut ingress) = proxied_ingress("mute-producer");
    brokers.network.hold(|frame| frame.is_from_a_service());
    wait_until_not_ready(&mut ingress, "Kafka does not answer");

    let mut assert_not_ready_until = |cause: &str| {
        ingress.wait_until(&format!("it names {cause:?}"), |ingress| {
            let (status, reason) = ingress.admin_get("/readyz").unwrap();
            assert_eq!(status, 503, "it is ready, though its producer is cut off:\n{}", ingress.log());
            reason.contains(cause)
        });
    };
    brokers.network.hold(|frame| frame.client == PRODUCER);
    assert_not_ready_until("the producer gets no metadata");
    brokers.network.hold(|frame| frame.client == PRODUCER && frame.is_request(LIST_OFFSETS));
    assert_not_ready_until("the producer reaches no leader");

    brokers.network.heal();
    ingress.wait_until("it is ready, with no traffic", Service::is_ready);
    assert_eq!(post(&ingress, "b"), 200, "{}", ingress.log());
}

/// Returns a counter. Making it odd silences every connection, and making it even again lets new connections work.
/// A silenced connection stays open, and never carries bytes again.
fn silenceable_proxy(port: u16, broker_port: u16) -> Arc<AtomicUsize> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
    let count = Arc::new(AtomicUsize::new(0));
    let shared = count.clone();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(broker) = TcpStream::connect((Ipv4Addr::LOCALHOST, broker_port)) else { continue };
            let made_at = shared.load(Ordering::SeqCst);
            for ends in [[&client, &broker], [&broker, &client]] {
                let [mut from, mut to] = ends.map(|end| end.try_clone().unwrap());
                let count = shared.clone();
                std::thread::spawn(move || {
                    let is_working = || made_at.is_multiple_of(2) && count.load(Ordering::SeqCst) == made_at;
                    let mut buffer = [0; 4096];
                    while let Ok(length @ 1..) = from.read(&mut buffer) {
                        if is_working() {
                            _ = to.write_all(&buffer[..length]);
                        }
                    }
                    if is_working() {
                        _ = to.shutdown(Shutdown::Both);
                    }
                });
            }
        }
    });
    count
}

#[test]
#[ignore = "needs Apache Kafka and openssl"]
fn no_timer_rotated_certificate_or_silent_connection_stalls_a_service() {
    let options = cluster_options("timers-kafka", 1);
    let [sasl_port, proxy_port] = [(); 2].map(|()| free_port());
    let port = options.ports[0];
    let pem = certificates().display();
    let properties = format!(
        "listeners=PLAINTEXT://127.0.0.1:{port},SASL_SSL://127.0.0.1:{sasl_port},CONTROLLER://127.0.0.1:@CONTROLLER_PORT@\n\
         advertised.listeners=PLAINTEXT://127.0.0.1:{port},SASL_SSL://127.0.0.1:{proxy_port}\n\
         listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT\n\
         ssl.keystore.type=PEM\nssl.keystore.location={pem}/keystore.pem\nsasl.enabled.mechanisms=PLAIN\n\
         listener.name.sasl_ssl.plain.sasl.jaas.config=\
         org.apache.kafka.common.security.plain.PlainLoginModule required user_a=\"hunter2\";\n\
         connections.max.reauth.ms=3000\nconnections.max.idle.ms=4000\n\
         producer.id.expiration.ms=1000\nproducer.id.expiration.check.interval.ms=200\n"
    );
    let cluster =
        start_cluster(ClusterOptions { properties: Box::new(move |_| properties.clone()), ..options });
    let silences = silenceable_proxy(proxy_port, sasl_port);
    let on = |brokers: &str| Settings { partitions: 2, replication_factor: 1, ..Settings::new(brokers) };
    let secured = "[kafka.properties]\n'security.protocol' = 'sasl_ssl'\n'ssl.ca.location' = 'trusted.pem'\n\
                   'sasl.mechanism' = 'PLAIN'\n'sasl.username' = 'a'\n'sasl.password' = 'hunter2'";
    let mut deployment = Deployment::on(on(&format!("127.0.0.1:{proxy_port}")), "timers", secured);
    let trusted = deployment.dir.join("trusted.pem");

    std::fs::copy(certificates().join("other-ca.pem"), &trusted).unwrap();
    let mut ingress = deployment.ingress();
    wait_until_not_ready(&mut ingress, "certificate verify failed");
    // Half written, as in the middle of a rotation.
    std::fs::write(&trusted, "-----BEGIN").unwrap();
    ingress.wait_for_log("cannot create a Kafka client");
    std::fs::copy(certificates().join("ca.pem"), &trusted).unwrap();
    ingress.wait_until("it trusts the new certificate", Service::is_ready);

    for (id, quiet_seconds) in [("a", 2), ("b", 6), ("c", 0)] {
        assert_eq!(post(&ingress, id), 200, "{}", ingress.log());
        std::thread::sleep(Duration::from_secs(quiet_seconds));
    }

    silences.fetch_add(1, Ordering::SeqCst);
    wait_until_not_ready(&mut ingress, "Kafka does not answer");
    silences.fetch_add(1, Ordering::SeqCst);
    ingress.wait_until("it is ready, with no traffic", Service::is_ready);
    assert_eq!(post(&ingress, "d"), 200, "{}", ingress.log());
    assert_contains(&ingress.log(), "can be written to again");

    deployment.kafka.brokers = cluster.brokers();
    assert_eq!(deployment.records(Topic::Raw).len(), 4);

    // A processor that must replace a producer in the middle of a rotation waits for the file too.
    let mut processor = deployment.processor("state").ready();
    deployment.settle();
    std::fs::write(&trusted, "-----BEGIN").unwrap();
    Admin::of(&deployment).configure(Topic::Events, &[("max.message.bytes", "100")]);
    pay(&deployment, 0..1);
    processor.wait_for_log("cannot create a Kafka client");
    Admin::of(&deployment).configure(Topic::Events, &[]);
    std::fs::copy(certificates().join("ca.pem"), &trusted).unwrap();
    deployment.settle();
    assert_eq!(deployment.records(Topic::Events).len(), 5);
}
