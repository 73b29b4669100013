//! Webhooks that were refused for want of their secret come back once it is added, and count once.

use std::fs;
use std::path::PathBuf;

use hookfold_kafka::Topic;
use hookfold_local_kafka::free_port;
use hookfold_providers::{Provider, Source};
use hookfold_schemas::Timestamp;
use hookfold_tests::{
    Deployment, Sender, Service, assert_contains, dev_source, fail, sample, succeed, wait_until,
};
use rustix::process::Signal;

const RECORDS: &str = "hookfold_ingress_quarantine_records";

/// `keys` are further keys of `[ingress.quarantine]`, and may go on with other tables.
fn configuration(secrets: &str, keys: &str) -> String {
    format!(
        "[ingress.quarantine]\ndir = 'quarantine'\n{keys}\n\
         [sources.gameso]\nprovider = 'gameso'\nsecrets = [{secrets}]\n\
         [sources.divit]\nprovider = 'divit'\nsecrets = [{secrets}]\n"
    )
}

fn signer(name: &str, secret: &str) -> Source {
    Source::new(name, Provider::named(name).unwrap(), &[secret.into()]).unwrap()
}

fn post(sender: &Sender, signer: &Source, id: &str) -> u16 {
    let fixture = if signer.name == "gameso" { "gameso/completed" } else { "divit/paid" };
    sender.post_as(signer, sample(fixture, id).as_bytes()).unwrap().0
}

fn counted(ingress: &Service, outcome: &str) -> f64 {
    ingress.metric("hookfold_ingress_quarantine_requests_total", &format!("outcome=\"{outcome}\""))
}

fn files(deployment: &Deployment, source: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(deployment.dir.join("quarantine").join(source)).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn statuses(deployment: &Deployment) -> Vec<String> {
    let held = deployment.json(&["quarantine"]);
    let mut statuses: Vec<_> = held.iter().map(|held| held["status"].as_str().unwrap().to_owned()).collect();
    statuses.sort();
    statuses
}

fn keys(deployment: &Deployment, topic: Topic) -> Vec<String> {
    let mut keys: Vec<_> = deployment.records(topic).into_iter().map(|record| record.key).collect();
    keys.sort();
    keys
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_new_secret_releases_what_it_signed_and_nothing_else_and_a_retry_counts_once() {
    let deployment = Deployment::new("quarantine", &configuration("'old'", ""));
    let (mut ingress, _processor) = deployment.start();
    let (sender, gameso, before) = (Sender::to(ingress.listen), signer("gameso", "new"), Timestamp::now());
    let body = sample("gameso/completed", "lost");
    let signature = (gameso.provider.signature_header(), &*gameso.sign(body.as_bytes(), before));
    let headers = [signature, ("authorization", "Bearer private"), ("cookie", "private")];
    assert_eq!(sender.request("/webhooks/gameso", &headers, body.as_bytes()).unwrap().0, 401);
    assert_eq!(post(&sender, &signer("divit", "new"), "retried"), 401);
    assert_eq!(post(&sender, &signer("divit", "guessed"), "forged"), 401);
    // No secret could mend these.
    for headers in [&[][..], &[(signature.0, "garbled")]] {
        assert_eq!(sender.request("/webhooks/gameso", headers, b"{}").unwrap().0, 401);
    }
    let after = Timestamp::now();
    ingress.wait_until("they are held", |ingress| counted(ingress, "held") == 3.0);
    assert_eq!(statuses(&deployment), ["refused"; 3]);
    assert_contains(&succeed(&mut deployment.command(&["quarantine"])), "divit: 2 refused: no secret");
    assert_contains(&fail(&mut deployment.command(&["quarantine", "--source", "divot"])), "has no source");
    let held = fs::read(&files(&deployment, "gameso")[0]).unwrap();
    assert!(!String::from_utf8_lossy(&held).contains("private"));
    assert_contains(&deployment.ingress().refusal(), "another ingress is using it");

    deployment.configure(&configuration("'old', 'new'", ""));
    assert_eq!(statuses(&deployment), ["passes", "passes", "refused"]);
    assert!(deployment.records(Topic::Raw).is_empty());
    ingress.process.signal(Signal::HUP);
    ingress.wait_until("they are released", |ingress| counted(ingress, "released") == 2.0);
    for record in deployment.records(Topic::Raw) {
        assert!((before.0..=after.0).contains(&record.header("received_at").unwrap().parse().unwrap()));
    }

    assert_eq!(post(&sender, &signer("divit", "new"), "retried"), 200);
    deployment.settle();
    assert_eq!(keys(&deployment, Topic::Events), ["divit:retried", "gameso:lost"]);
    assert!(deployment.records(Topic::DeadLetter).is_empty());
    assert_eq!(statuses(&deployment), ["refused"]);
    succeed(&mut deployment.command(&["audit"]));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_release_counts_once_through_an_outage_and_kill_9_at_each_step() {
    const ORDERS: usize = 1200;
    let deployment = Deployment::new("quarantine-killed", &configuration("'old'", ""));
    let (mut ingress, _processor) = deployment.start();
    let (sender, gameso) = (Sender::to(ingress.listen), signer("gameso", "new"));
    let ids: Vec<_> = (0..ORDERS).map(|n| format!("{n:04}")).collect();
    ids.iter().for_each(|id| assert_eq!(post(&sender, &gameso, id), 401));
    ingress.wait_until("they are held", |ingress| ingress.metric(RECORDS, "") == ORDERS as f64);
    drop(ingress);

    let nowhere = format!("127.0.0.1:{}", free_port());
    deployment.configure_as("hookfold.toml", &nowhere, &configuration("'new'", ""));
    let mut cut_off = deployment.ingress();
    cut_off.wait_for_log("verified the quarantined requests again");
    assert_eq!(statuses(&deployment), ["releasing"; ORDERS]);
    drop(cut_off);
    let saved =
        files(&deployment, "gameso").into_iter().take(50).map(|path| (fs::read(&path).unwrap(), path));
    let saved: Vec<_> = saved.collect();

    deployment.configure(&configuration("'new'", ""));
    let killed = deployment.ingress();
    wait_until("the release has begun", || files(&deployment, "gameso").len() < ORDERS);
    drop(killed);
    let mut ingress = deployment.ingress().ready();
    ingress.wait_until("all are released", |_| files(&deployment, "gameso").is_empty());
    drop(ingress);

    // As if it had died between Kafka's confirmation and deleting these.
    saved.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    let mut ingress = deployment.ingress().ready();
    ingress.wait_until("they are released again", |ingress| counted(ingress, "released") == 50.0);
    deployment.settle();
    assert!(deployment.records(Topic::Raw).len() >= ORDERS + saved.len());
    let expected: Vec<_> = ids.iter().map(|id| format!("gameso:{id}")).collect();
    assert_eq!(keys(&deployment, Topic::Events), expected);
    assert_eq!(keys(&deployment, Topic::OrderState), expected);
}

/// Its signature covers two more headers and the URL, and one of those headers is the event's identity.
const DEFINITION: &str = r#"
format = 1
name = "acme"
type = "/type"

[signature]
header = "acme-signature"
encoding = "base64"
signed = "{url}.{header:acme-id}.{time}.{body}"
time = { header = "acme-time", unit = "seconds" }

[[rule]]
type = "paid"
event = "order.completed"
id = "/order"
identity = ["header:acme-id"]
"#;

#[test]
#[ignore = "needs Apache Kafka"]
fn a_defined_providers_webhook_is_held_with_every_signed_header() {
    const URL: &str = "https://shop.example/webhooks/shop";
    let with = |secret: &str| {
        format!(
            "[ingress.quarantine]\ndir = 'quarantine'\n\
             [sources.shop]\ndefinition = 'acme.toml'\nurl = '{URL}'\nsecrets = ['{secret}']"
        )
    };
    let deployment = Deployment::new("quarantine-defined", &with("old"));
    fs::write(deployment.dir.join("acme.toml"), DEFINITION).unwrap();
    let (mut ingress, _processor) = deployment.start();
    let mut shop = Source::new("shop", &Provider::define(DEFINITION).unwrap(), &["new".into()]).unwrap();
    shop.url = Some(URL.to_owned());
    let sender = Sender::to(ingress.listen);
    let post = |order: &str| {
        sender.post_as(&shop, format!(r#"{{"type":"paid","order":"{order}"}}"#).as_bytes()).unwrap().0
    };
    assert_eq!([post("lost"), post("retried")], [401; 2]);
    ingress.wait_until("they are held", |ingress| counted(ingress, "held") == 2.0);
    assert_contains(&succeed(&mut deployment.command(&["quarantine"])), "the source's `url`");

    deployment.configure(&with("new"));
    ingress.process.signal(Signal::HUP);
    ingress.wait_until("they are released", |ingress| counted(ingress, "released") == 2.0);
    assert_eq!(post("retried"), 200);
    deployment.settle();
    assert_eq!(keys(&deployment, Topic::Events), ["shop:lost", "shop:retried"]);
    assert!(deployment.records(Topic::DeadLetter).is_empty());
}

/// Kafka is down throughout, so the spool must keep working beside it.
#[test]
fn a_flood_stops_at_its_sources_cap_is_counted_and_expires() {
    let kafka = hookfold_kafka::Settings::new(&format!("127.0.0.1:{}", free_port()));
    let with = |keys: &str| {
        configuration("'dev-secret'", &format!("{keys}\n[ingress.spool]\ndir = 'spool'\nmax_size = '1 MiB'"))
    };
    let deployment = Deployment::on(kafka, "quarantine-flood", &with("max_size = '40 KiB'"));
    let mut ingress = deployment.ingress().ready();
    let sender = Sender::to(ingress.listen);
    assert_eq!(post(&sender, &signer("gameso", "new"), "first"), 401);
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                let (sender, forger) = (Sender::to(ingress.listen), signer("gameso", "guessed"));
                (0..50).for_each(|_| assert_eq!(post(&sender, &forger, "forged"), 401));
            });
        }
        assert_eq!(post(&sender, dev_source("gameso"), "good"), 200);
    });
    assert_eq!(post(&sender, &signer("divit", "new"), "other"), 401);
    ingress.wait_until("each is counted", |ingress| {
        ["held", "full"].map(|it| counted(ingress, it)) == [11.0, 191.0]
    });
    assert_eq!(ingress.metric("hookfold_ingress_quarantine_bytes", "gameso"), 40_960.0);
    assert_eq!(["gameso", "divit"].map(|source| files(&deployment, source).len()), [10, 1]);
    assert_eq!(ingress.metric("hookfold_ingress_spool_records", ""), 1.0);
    drop(ingress);

    deployment.configure(&with("max_age = '1ms'"));
    let mut ingress = deployment.ingress().ready();
    ingress.wait_until("they expire at the start", |ingress| counted(ingress, "expired") == 11.0);
    assert_eq!(post(&Sender::to(ingress.listen), &signer("divit", "new"), "late"), 401);
    ingress.wait_until("it expires", |ingress| counted(ingress, "expired") == 12.0);
    assert!(statuses(&deployment).is_empty());
}
