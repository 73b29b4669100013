//! What the API answers and to whom, and the commands that use it.

use std::collections::BTreeSet;
use std::process::Command;

use hookfold_kafka::{Settings, Topic};
use hookfold_local_kafka::free_port;
use hookfold_providers::{Provider, Source};
use hookfold_schemas::{OrderState, OrderStatus, Record};
use hookfold_tests::{
    Deployment, Sender, WAIT_TIMEOUT, assert_contains, cluster_options, dev_source, fail, sample,
    start_cluster,
};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::Value;

use super::{api, catch_up, found_by, get, keys_of, request, start};
use crate::processor::pay;
use crate::segments::files_under;

const PERSONAL: [&str; 6] = ["mau.thu", "Thử", "+84000000001", "PRIVATE", "APPROVED", "1250 points"];

/// Its standard output and standard error.
#[track_caller]
fn printed(command: &mut Command) -> [String; 2] {
    let output = command.output().unwrap();
    let texts = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{command:?}: {texts:?}");
    texts
}

fn tell_a_story(deployment: &Deployment, sender: &Sender) {
    for fixture in ["galaxyjoy/updated-ekyc", "galaxyjoy/updated-balance"] {
        sender.deliver(fixture, "user");
    }
    for fixture in ["carry1st/successful", "carry1st/successful", "carry1st/pending", "onramp/completed"] {
        sender.deliver(fixture, "order");
    }
    sender.post("carry1st", sample("carry1st/successful", "order").replace("2599", "2600"));
    let body = sample("gameso/completed", "top-up");
    for delivery in ["first-try", "second-try"] {
        let (source, now) = (dev_source("gameso"), hookfold_schemas::Timestamp::now());
        let signature = source.sign(body.as_bytes(), now);
        let headers = [(source.provider.signature_header(), &*signature), ("x-webhook-delivery", delivery)];
        assert_eq!(sender.request("/webhooks/gameso", &headers, body.as_bytes()).unwrap().0, 200);
    }
    sender.post(
        "divit",
        sample("divit/paid", "unreadable").replace("8805", "\"a lot\"").replace("shop-1", "shop-2"),
    );
    sender.post("divit", sample("divit/paid", "broken").replace("shop-1", "shop-3").replace("},", "}"));
    deployment.settle();
}

/// As a processor that died would leave it.
fn abort_a_completion(deployment: &Deployment) {
    let mut config = deployment.kafka.producer(&[]);
    let producer: BaseProducer = config.set("transactional.id", "looked-up.aborting").create().unwrap();
    let (status, merchant_ref) = (OrderStatus::Completed, Some("never-committed".to_owned()));
    let mut value = Vec::new();
    OrderState { status, merchant_ref, ..OrderState::default() }
        .encode(OrderState::single_object_frame(), &mut value);
    producer.init_transactions(WAIT_TIMEOUT).and_then(|()| producer.begin_transaction()).unwrap();
    producer
        .send(BaseRecord::to(&deployment.kafka.topic(Topic::OrderState)).key("divit:x").payload(&value))
        .unwrap();
    producer.flush(WAIT_TIMEOUT).and_then(|()| producer.abort_transaction(WAIT_TIMEOUT)).unwrap();
}

#[test]
#[ignore = "needs Apache Kafka"]
fn each_kind_of_reference_finds_its_key_and_the_commands_print_what_a_scan_does() {
    let deployment = Deployment::new("looked-up", "");
    let (ingress, _processor) = deployment.start();
    let console = start(&deployment).ready();
    abort_a_completion(&deployment);
    tell_a_story(&deployment, &Sender::to(ingress.listen));
    catch_up(&console);

    let order = api(&console, "entities/carry1st:order");
    let outcomes: Vec<_> = order["history"].as_array().unwrap().iter().map(|step| &step["outcome"]).collect();
    assert_eq!(outcomes, ["event", "duplicate", "event", "dead_letter"]);
    assert_eq!((&order["state"]["status"], &order["is_whole"]), (&"COMPLETED".into(), &true.into()));
    let hash = format!("0x{}", "0f".repeat(32));
    for (text, keys) in [
        ("order", &["carry1st:order", "onramp:order"][..]),
        ("gameso:top-up", &["gameso:top-up"]),
        (" cart-9\n", &["carry1st:order"]),
        ("player-1", &["gameso:top-up"]),
        ("SJ0000000001", &["galaxyjoy:user"]),
        ("0x00000000000000000000000000000000000000aB", &["onramp:order"]),
        (&hash, &["onramp:order"]),
        ("second-try", &["gameso:top-up"]),
        (order["history"][0]["event_id"].as_str().unwrap(), &["carry1st:order"]),
        ("00000000-0000-4000-8000-000000000003", &["galaxyjoy:user"]),
        ("shop-2", &["divit:unreadable"]),
        ("shop-3", &["divit:"]),
        ("broken", &["divit:"]),
        ("cart", &[]),
        ("CART-9", &[]),
        ("mau.thu@example.com", &[]),
        ("never-committed", &[]),
    ] {
        assert_eq!(found_by(&console, text), keys, "{text:?}");
    }

    let questions = [
        ["find", "cart-9"],
        ["find", "shop-3"],
        ["state", "carry1st:order"],
        ["state", "galaxyjoy:user"],
        ["history", "carry1st:order"],
        ["history", "galaxyjoy:user"],
        ["history", "divit:unreadable"],
    ];
    let ask = |question: &[&str]| printed(deployment.command(question).arg("--json"));
    let scanned = questions.map(|question| ask(&question)[0].clone());
    assert_contains(&scanned[0], "revision 1: COMPLETED, 25.99 ZAR");
    deployment.configure(&format!("[console]\nurl = 'http://{}'", console.listen));
    let requests = console.metric("hookfold_console_requests_total", "");
    for (question, scanned) in questions.iter().zip(&scanned) {
        assert_eq!(ask(question)[0], *scanned, "{question:?}");
    }
    assert_eq!(console.metric("hookfold_console_requests_total", ""), requests + questions.len() as f64);
    assert_contains(&fail(&mut deployment.command(&["history", "divit:none"])), "nothing was delivered");
    assert_contains(&fail(&mut deployment.command(&["find", "none"])), "nothing has the reference");

    // What was acknowledged before a command is in its answer, unless it says that the index is behind.
    Sender::to(ingress.listen).deliver("divit/paid", "just-now");
    assert_contains(&ask(&["history", "divit:just-now"])[0], "order.completed");

    pay(&deployment, 0..120);
    deployment.settle();
    catch_up(&console);
    let (mut page, mut keys) = (api(&console, "search?q=shop-1"), Vec::new());
    assert_eq!(keys_of(&page).len(), 50);
    while let Some(next) = page["next"].as_str().map(str::to_owned) {
        keys.extend(keys_of(&page));
        // Retries between pages move no key.
        pay(&deployment, 0..120);
        catch_up(&console);
        page = api(&console, &format!("search?q=shop-1&after={next}"));
    }
    keys.extend(keys_of(&page));
    assert_eq!((keys.len(), BTreeSet::from_iter(&keys).len()), (121, 121));
    let [listed, aside] = ask(&["find", "shop-1", "--limit", "60"]);
    assert_eq!(listed.lines().count(), 60);
    assert_contains(&aside, "There are more than these 60");

    // Without Kafka, only the console can have answered.
    let url = format!("[console]\nurl = 'http://{}'", console.listen);
    deployment.configure_as("offline.toml", &format!("127.0.0.1:{}", free_port()), &url);
    assert_eq!(ask(&["history", "carry1st:order", "-c", "offline.toml"])[0], scanned[4]);

    let other = Deployment::new("looked-up-elsewhere", &url);
    other.create_topics();
    assert_contains(&fail(&mut other.command(&["find", "cart-9"])), "follows the prefix \"looked-up\"");
    drop(console);
    let [answer, aside] = ask(&questions[4]);
    assert_eq!(answer, scanned[4]);
    assert_contains(&aside, "does not answer");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn it_is_closed_by_default_and_each_view_of_a_person_is_logged() {
    let deployment = Deployment::new("closed", "");
    let (ingress, _processor) = deployment.start();
    tell_a_story(&deployment, &Sender::to(ingress.listen));
    let refusal = fail(&mut deployment.command(&["console", "--listen", "0.0.0.0:0"]));
    assert_contains(&refusal, "only with a token");

    // No source's secret is within its reach.
    let sources = "[sources.galaxyjoy]\nprovider = 'galaxyjoy'\nsecrets = [{ env = 'NOT_SET' }]";
    deployment.configure(sources);
    let console = start(&deployment).ready();
    assert_contains(&start(&deployment).refusal(), "another console is using");
    let raw = api(&console, "entities/galaxyjoy:user")["history"][0]["raw"].take();
    let body = format!("/deliveries/{}:{}", raw["partition"], raw["offset"]);
    let views =
        ["/api/v1/entities/galaxyjoy:user?reveal=true", "/entities/galaxyjoy:user?reveal=true", &body];
    let plain =
        ["/", "/?q=user", "/api/v1/search?q=user", "/api/v1/entities/galaxyjoy:user", "/dead-letters"];
    let is_impersonal = |text: &str| PERSONAL.iter().all(|detail| !text.contains(detail));
    for (paths, status) in
        [(&plain[..], 200), (&views, 403), (&["/api/v1/search", "/entities/user", "/pending?page=0"], 400)]
    {
        for (path, answer) in paths.iter().map(|path| (path, get(&console, path))) {
            assert!(answer.status == status && is_impersonal(&answer.body), "{path}: {}", answer.body);
            assert!(
                answer.headers["content-security-policy"]
                    .to_str()
                    .unwrap()
                    .starts_with("default-src 'none';")
            );
        }
    }
    assert_eq!(get(&console, &format!("/?q={}", "a".repeat(1025))).status, 400);
    assert_eq!(request(console.listen, "POST", "/", &[]).status, 405);
    assert_eq!(request(console.listen, "GET", "/", &[("host", "other.example")]).status, 403);
    console.stop();
    let index =
        files_under(&deployment.dir.join("index")).into_iter().flat_map(|file| std::fs::read(file).unwrap());
    let index = String::from_utf8_lossy(&index.collect::<Vec<_>>()).into_owned();
    assert!(index.contains("galaxyjoy:user") && is_impersonal(&index));

    let token = "0123456789abcdef";
    let open = format!("[log]\nlevel = 'error'\n[console]\ntoken = '{token}'\npersonal_details = true\n");
    deployment.configure(&format!("{open}{sources}"));
    let console = start(&deployment).ready();
    let get_with_token =
        |path| request(console.listen, "GET", path, &[("authorization", &format!("Bearer {token}"))]);
    for path in plain.into_iter().chain(views) {
        let refused = get(&console, path);
        assert!(refused.status == 401 && !refused.body.contains("closed"), "{path}: {}", refused.body);
        assert_eq!(get_with_token(path).body.contains("mau.thu"), views.contains(&path), "{path}");
    }
    assert_eq!(get_with_token("/deliveries/0:9999").status, 404);
    assert_eq!(get_with_token("/deliveries/7:0").status, 404);
    let log = console.log();
    assert!(log.matches("showing personal details").count() == 5 && is_impersonal(&log), "{log}");
    assert_contains(&log, "of=\"galaxyjoy:user\" peer=127.0.0.1:");

    for (given, is_answered) in [(token, true), ("fedcba9876543210", false)] {
        deployment.configure(&format!("[console]\nurl = 'http://{}'\ntoken = '{given}'", console.listen));
        let [answer, aside] = printed(&mut deployment.command(&["find", "cart-9"]));
        assert!(answer.contains("COMPLETED") && aside.contains("HTTP 401") != is_answered, "{aside}");
    }
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_defined_providers_deliveries_are_found_whatever_became_of_them() {
    let deployment =
        Deployment::new("defined-lookups", "[sources.stripe]\nprovider = 'stripe'\nsecrets = ['dev-secret']");
    let (ingress, _processor) = deployment.start();
    let (sender, paid) = (Sender::to(ingress.listen), |id| sample("stripe/succeeded", id));
    let source = Source::new("stripe", Provider::named("stripe").unwrap(), &["dev-secret".into()]).unwrap();
    let test = paid("pi_1").replace(r#""livemode":true"#, r#""livemode":false"#);
    for body in [
        paid("pi_1"),
        paid("pi_1"),
        test,
        paid("pi_2").replace("2599", "\"much\""),
        sample("stripe/ignored", "pi_1"),
    ] {
        assert_eq!(sender.post_as(&source, body.as_bytes()).unwrap().0, 200);
    }
    deployment.settle();
    let console = start(&deployment).ready();
    for reference in ["cart-9", "cus_7", "evt_4"] {
        let found = found_by(&console, reference);
        assert!(
            ["stripe:pi_1", "stripe:pi_2"].iter().all(|key| found.contains(&key.to_string())),
            "{found:?}"
        );
    }
    let mut outcomes = Vec::new();
    for key in ["stripe:pi_1", "stripe:pi_2"] {
        let history = api(&console, &format!("entities/{key}"))["history"].take();
        assert_eq!(history, Value::from(deployment.json(&["history", key])));
        outcomes.extend(history.as_array().unwrap().iter().map(|step| step["outcome"].clone()));
    }
    outcomes.sort_by_key(Value::to_string);
    assert_eq!(outcomes, ["dead_letter", "duplicate", "event", "ignored", "test"]);

    // This console has nothing of another cluster's orders, though that has the same prefix.
    let cluster = start_cluster(cluster_options("twin-kafka", 1));
    let mut twin =
        Deployment::on(Settings { brokers: cluster.brokers(), ..deployment.kafka.clone() }, "twin", "");
    twin.kafka.prefix = deployment.kafka.prefix.clone();
    twin.configure(&format!("[console]\nurl = 'http://{}'", console.listen));
    twin.create_topics();
    pay(&twin, [1]);
    let [answer, aside] = printed(&mut twin.command(&["history", "divit:1"]));
    assert!(answer.contains("order.completed") && aside.contains("another cluster"), "{answer}{aside}");
}
