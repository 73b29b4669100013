//! The index after crashes, damage, outages and time.

use std::collections::BTreeMap;
use std::fs;

use hookfold_kafka::{Topic, key_of, position_of};
use hookfold_local_kafka::free_port;
use hookfold_schemas::Event;
use hookfold_tests::{
    Deployment, Service, Story, WAIT_TIMEOUT, Webhook, Workload, assert_contains, sample, shared_broker_dir,
    succeed, wait_until,
};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::{Value, json};

use super::{api, catch_up, encoded, found_by, get, start};
use crate::admin::Admin;
use crate::processor::{orders_on, pay};
use crate::segments::Log;

/// Each raw record is in its key's history once, and as an event exactly if `events` has it.
fn assert_has_everything_once(deployment: &Deployment, console: &Service) {
    catch_up(console);
    let events: Vec<_> =
        deployment.decoded::<Event>(Topic::Events).into_iter().map(|event| event.raw).collect();
    let mut expected = BTreeMap::<_, Vec<_>>::new();
    deployment.scan(Topic::Raw, &[], |record| {
        let outcome = if events.contains(&position_of(record)) { "event" } else { "duplicate" };
        expected.entry(key_of(record).into_owned()).or_default().push(json!([position_of(record), outcome]));
    });
    let mut revisions = 0;
    for (key, expected) in expected {
        let entity = api(console, &format!("entities/{}?state=false", encoded(&key)));
        let steps =
            entity["history"].as_array().unwrap().iter().map(|step| json!([step["raw"], step["outcome"]]));
        assert_eq!(steps.collect::<Vec<_>>(), expected, "{key}");
        revisions += entity["revisions"].as_array().unwrap().len();
    }
    assert_eq!(
        revisions,
        deployment.records(Topic::OrderState).len() + deployment.records(Topic::UserState).len()
    );
}

fn wipes(console: &Service) -> f64 {
    console.metric("hookfold_console_index_wipes_total", "")
}

#[test]
#[ignore = "needs Apache Kafka"]
fn it_resumes_after_kill_9_and_makes_a_lost_or_damaged_index_again() {
    let deployment = Deployment::new("reindexed", "");
    let processor = deployment.processor("state").ready();
    let mut workload = Workload::new(3, 40, (0..200).map(|index| Story::new(3, index)));
    // Each is killed at another step of its round.
    for topic in ["order-state", "user-state", "events", "raw"] {
        deployment.write_raw(workload.by_ref().take(90), |_, _| {});
        deployment.settle();
        start(&deployment).wait_until("it has indexed something", |console| {
            console.metric("hookfold_console_indexed_records_total", &format!("\"{topic}\"")) > 0.0
        });
    }
    let rest: Vec<_> = workload.collect();
    deployment.write_raw(rest.iter().cloned(), |_, _| {});
    deployment.settle();
    let mut console = start(&deployment).ready();
    assert_has_everything_once(&deployment, &console);
    assert_eq!(console.metric("hookfold_console_indexed_records_total", "\"raw\""), rest.len() as f64);

    processor.stop();
    pay(&deployment, [1]);
    catch_up(&console);
    let outcome = |console: &Service| api(console, "entities/divit:1")["history"][0]["outcome"].take();
    assert_eq!(outcome(&console), "pending");
    let processor = deployment.processor("state").ready();
    deployment.settle();

    let index = deployment.dir.join("index");
    fs::remove_dir_all(&index).unwrap();
    console.wait_until("it notices", |console| wipes(console) == 1.0);
    catch_up(&console);
    assert_eq!(outcome(&console), "event");
    console.stop();
    for file in ["index.sqlite", "index.sqlite-wal"] {
        fs::write(index.join(file), [0xa5; 8192]).unwrap();
    }
    let mut console = start(&deployment).ready();
    assert_eq!(wipes(&console), 1.0);
    assert_has_everything_once(&deployment, &console);

    // The positions that it holds mean nothing in a new topic.
    processor.stop();
    Admin::of(&deployment).delete(Topic::Raw);
    console.wait_until("it is not ready", |it| {
        it.admin_get("/readyz").unwrap().1.contains("no topic reindexed.raw")
    });
    deployment.create_topics();
    console.wait_for_log("reindexed.raw was deleted and made again");
    catch_up(&console);
    assert_eq!(api(&console, "entities/divit:1")["history"], json!([]));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn damage_or_an_outage_leaves_it_answering_and_saying_that_it_is_behind() {
    let deployment = Deployment::new("behind", "");
    let processor = deployment.processor("state").ready();
    for places in [0..1, 1..2, 2..3] {
        pay(&deployment, orders_on(&deployment, 0..2, places));
    }
    deployment.settle();
    processor.stop();
    Log::of(&shared_broker_dir(), 0, "behind.raw", 0).batch_with(1).flip_last_byte();
    let deliveries = |console: &Service, partition| {
        let last = orders_on(&deployment, partition..partition + 1, 2..3)[0];
        api(console, &format!("entities/divit:{last}"))["history"].as_array().unwrap().len()
    };

    let mut console = start(&deployment);
    let why = |console: &Service| console.admin_get("/readyz").unwrap_or_default().1;
    console.wait_until("it names the damage", |console| why(console).contains("hookfold skip raw 0:1-1"));
    assert_eq!([0, 1].map(|partition| deliveries(&console, partition)), [0, 1]);
    succeed(&mut deployment.command(&["skip", "raw", "0:1-1", "--yes"]));
    let console = console.ready();
    assert_eq!(deliveries(&console, 0), 1);
    console.stop();

    deployment.configure_as("hookfold.toml", &format!("127.0.0.1:{}", free_port()), "");
    let mut console = start(&deployment);
    console.wait_for_log("the console has started");
    assert_contains(&why(&console), "is behind, and may lack what happened after");
    assert_eq!(console.admin_get("/healthz").unwrap().0, 200);
    assert_eq!(found_by(&console, "shop-1").len(), 6);
    let key = format!("divit:{}", orders_on(&deployment, 1..2, 0..1)[0]);
    let page = get(&console, &format!("/entities/{key}")).body;
    ["is behind", "cannot be read from Kafka", "COMPLETED"]
        .iter()
        .for_each(|text| assert_contains(&page, text));
    assert_eq!(get(&console, &format!("/api/v1/entities/{key}")).status, 503);

    deployment.configure(&format!("[console]\nurl = 'http://{}'", console.listen));
    let output = deployment.command(&["history", &key]).output().unwrap();
    assert_contains(&String::from_utf8_lossy(&output.stdout), "COMPLETED");
    assert_contains(&String::from_utf8_lossy(&output.stderr), "The console's index is behind");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn retention_bounds_the_index_but_keeps_an_open_letter_and_the_commands_scan_for_the_rest() {
    let deployment = Deployment::new("bounded-index", "[console]\nretention = '3s'");
    let _processor = deployment.processor("state").ready();
    let console = start(&deployment).ready();
    pay(&deployment, [1]);
    deployment.write_raw([Webhook::new("divit", "", "broken".to_owned())], |_, _| {});
    deployment.settle();
    catch_up(&console);
    wait_until("the order has expired", || get(&console, "/api/v1/entities/divit:1").status == 404);
    assert_contains(&get(&console, "/dead-letters").body, "hookfold dead-letters replay ");

    // A new index does not read what has expired.
    let read = |console: &Service| console.metric("hookfold_console_indexed_records_total", "order-state");
    let before = read(&console);
    fs::remove_dir_all(deployment.dir.join("index")).unwrap();
    wait_until("it notices", || wipes(&console) == 1.0);
    catch_up(&console);
    assert_eq!(read(&console), before);

    deployment.configure(&format!("[console]\nurl = 'http://{}'", console.listen));
    wait_until("a retry is seen, and is not taken for an event", || {
        pay(&deployment, [1]);
        deployment.settle();
        let answer = get(&console, "/api/v1/entities/divit:1?fresh=true").body;
        assert!(!answer.contains(r#""outcome":"event""#), "{answer}");
        answer.contains(r#""outcome":"forgotten""#)
    });
    let outcomes: Vec<Value> =
        deployment.json(&["history", "divit:1"]).iter_mut().map(|it| it["outcome"].take()).collect();
    assert_eq!(outcomes[..2], ["event", "duplicate"]);
    assert_eq!(deployment.json(&["state", "divit:1"])[0]["status"], "COMPLETED");
    assert_contains(deployment.json(&["find", "shop-1"])[0]["state"].as_str().unwrap(), "COMPLETED");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_console_that_is_held_up_never_passes_an_old_answer_off_as_current() {
    let deployment = Deployment::new("held-up", "");
    let _processor = deployment.processor("state").ready();
    let console = start(&deployment).ready();
    let [first, later] = [0..1, 1..2].map(|places| orders_on(&deployment, 0..1, places)[0].to_string());
    let deliver = |fixture, id: &str| {
        deployment.write_raw([Webhook::new("divit", id, sample(fixture, id))], |_, _| {});
        deployment.settle();
    };
    deliver("divit/expired", &first);
    catch_up(&console);

    // An open transaction makes each round take longer than a look-up waits.
    let mut config = deployment.kafka.producer(&[("transaction.timeout.ms", "300000")]);
    let producer: BaseProducer = config.set("transactional.id", "held-up.open").create().unwrap();
    let write = |topic, partition, value: &[u8]| {
        let topic = deployment.kafka.topic(topic);
        producer.send(BaseRecord::to(&topic).partition(partition).key("divit:-").payload(value)).unwrap();
        producer.flush(WAIT_TIMEOUT).unwrap();
    };
    producer.init_transactions(WAIT_TIMEOUT).and_then(|()| producer.begin_transaction()).unwrap();
    write(Topic::OrderState, 1, b"not Avro");
    let absent: Value = get(&console, "/api/v1/entities/divit:none?fresh=true").body.parse().unwrap();
    assert_eq!(absent["index"]["is_behind"], true, "{absent}");

    // A record of an unknown schema holds up its own partition, and says where it is.
    write(Topic::OrderState, 0, b"\xc3\x01unknown!");
    producer.commit_transaction(WAIT_TIMEOUT).unwrap();
    deliver("divit/paid", &first);
    deliver("divit/paid", &later);
    wait_until("it names the record", || {
        console.admin_get("/readyz").unwrap().1.contains("order-state 0:2 cannot be decoded")
    });
    wait_until("the other topics go on", || found_by(&console, &later).len() == 1);
    assert_eq!(console.metric("hookfold_console_unreadable_records_total", ""), 1.0);
    deployment.configure(&format!("[console]\nurl = 'http://{}'", console.listen));
    for order in [first, later] {
        assert_eq!(deployment.json(&["state", &format!("divit:{order}")])[0]["status"], "COMPLETED");
    }
}
