//! Kafka is down, and no webhook is lost.

use std::time::{Duration, Instant};

use hookfold_kafka::{Settings, Topic};
use hookfold_local_kafka::free_port;
use hookfold_schemas::Event;
use hookfold_tests::{
    Deployment, Sender, Service, assert_contains, cluster_options, sample, start_cluster, wait_until,
};

#[test]
#[ignore = "needs Apache Kafka"]
fn the_spool_carries_webhooks_through_an_outage_and_a_kill_9() {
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

#[test]
#[ignore = "needs Apache Kafka"]
fn an_outage_of_three_brokers_logs_its_start_a_summary_and_its_end_in_few_lines() {
    let mut cluster = start_cluster(cluster_options("quiet-kafka", 3));
    let kafka = Settings { partitions: 4, ..Settings::new(&cluster.brokers()) };
    let deployment = Deployment::on(kafka, "quiet", "[ingress]\nack_timeout = '2s'\n[log]\nformat = 'json'");
    let mut services = <[Service; 2]>::from(deployment.start());
    let sender = Sender::to(services[0].listen);
    let post = |n: usize| {
        let source = ["divit", "gameso", "onramp", "galaxyjoy", "carry1st"][n % 5];
        sender.post(source, sample("divit/paid", &n.to_string()))
    };
    wait_until("webhooks are stored", || (0..5).all(|n| post(n) == Some(200)));

    let lines_of = |service: &Service| service.log().lines().map(str::to_owned).collect::<Vec<_>>();
    let before = services.each_ref().map(|service| lines_of(service).len());
    (0..3).for_each(|node| cluster.kill(node));
    let began = Instant::now();
    for n in (0..).take_while(|_| began.elapsed() < Duration::from_secs(60)) {
        assert_ne!(post(n), Some(200));
        std::thread::sleep(Duration::from_millis(20));
    }
    for (service, before) in services.iter_mut().zip(before) {
        let lines = lines_of(service).split_off(before);
        assert!((1..30).contains(&lines.len()), "{} lines:\n{}", lines.len(), lines.join("\n"));
        service.wait_for_log("more like this");
    }
    assert_contains(&services[0].log(), "cannot write to quiet.raw");

    cluster.revive().unwrap();
    services[0].wait_for_log("quiet.raw can be written to again");
    services[1].wait_until("it is ready", Service::is_ready);
}

#[test]
fn whoever_asks_for_debug_output_gets_every_line() {
    for (prefix, extra, rust_log, expected) in [
        ("level", "[log]\nlevel = 'debug'", None, "INFO"),
        ("rust-log", "", Some("info,hookfold=debug"), "INFO"),
        ("property", "[kafka.producer]\ndebug = 'broker'", None, "DEBUG librdkafka"),
    ] {
        let deployment = Deployment::on(Settings::new(&format!("127.0.0.1:{}", free_port())), prefix, extra);
        let mut ingress = Service::start(deployment.log_file("ingress"), |listen, admin| {
            let mut command = deployment.command(&["ingress", "--listen", listen, "--admin", admin]);
            command.envs(rust_log.map(|filter| ("RUST_LOG", filter)));
            command
        });
        ingress.wait_for_log("has started");
        for _ in 0..20 {
            assert_eq!(Sender::to(ingress.listen).request("/webhooks/divit", &[], b"{}").unwrap().0, 401);
        }
        assert_eq!(ingress.log().matches("refused a request").count(), 20, "{prefix}");
        assert_contains(&ingress.log(), expected);
    }
}
