//! A definition can be changed under traffic, and no order is lost or completed again.

use hookfold_kafka::Topic;
use hookfold_schemas::OrderState;
use hookfold_tests::{
    Deployment, Sender, Service, assert_contains, every_source, fail, hookfold, scratch, shared_broker_dir,
    succeed,
};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::admin::Admin;
use crate::processor::{QUICK_SESSION, pay};
use crate::read;
use crate::segments::Log;

const BY_FILE: &str = "definition = 'acme.toml'";
const VOIDED: &str = "[[rule]]\ntype = 'payment.voided'\nevent = 'order.cancelled'\nuse = 'payment'\n";

fn acme() -> String {
    read("./crates/providers/tests/it/acme.toml")
}

/// Keyed by the merchant's reference, in place of the payment's id.
fn rekeyed() -> String {
    acme().replacen("id = \"./id\"", "id = \"./metadata/order\"", 1)
}

fn body(kind: &str, id: &str, status: &str) -> Value {
    let data = json!({ "id": id, "status": status, "amount": 2599, "currency": "USD", "metadata": { "order": format!("of-{id}") } });
    json!({ "id": format!("{kind}-{status}"), "type": kind, "live": true, "data": data })
}

fn paid(id: &str) -> Value {
    body("payment.updated", id, "paid")
}

/// Both services, with the source `shop` and the built-in `divit`.
struct Shop {
    deployment: Deployment,
    ingress: Service,
    processor: Service,
}

fn configure(deployment: &Deployment, source: &str, definition: &str) {
    std::fs::write(deployment.dir.join("acme.toml"), definition).unwrap();
    let divit = "[sources.divit]\nprovider = 'divit'\nsecrets = ['dev-secret']";
    deployment
        .configure(&format!("{QUICK_SESSION}\n{divit}\n[sources.shop]\nsecrets = ['dev-secret']\n{source}"));
}

/// Whether it took the configuration.
fn reload(service: &mut Service) -> bool {
    let counts = |it: &Service| ["reloaded the", "cannot reload"].map(|text| it.log().matches(text).count());
    let before = counts(service);
    service.process.signal(Signal::HUP);
    service.wait_until("it answers the signal", |it| counts(it) != before);
    counts(service)[0] > before[0]
}

impl Shop {
    fn open(prefix: &str, source: &str, definition: &str) -> Self {
        let deployment = Deployment::new(prefix, "");
        configure(&deployment, source, definition);
        let (ingress, processor) = deployment.start();
        Self { deployment, ingress, processor }
    }

    fn run(&self, arguments: &[&str]) -> String {
        succeed(&mut self.deployment.command(arguments))
    }

    /// Returns what `send` warns of.
    fn send(&self, body: &Value) -> String {
        std::fs::write(self.deployment.dir.join("body.json"), body.to_string()).unwrap();
        let url = format!("http://{}", self.ingress.listen);
        let answer = self.deployment.json(&["send", "shop", "body.json", "--url", &url]).remove(0);
        self.deployment.settle();
        answer["warnings"].to_string()
    }

    fn reload_both(&mut self) {
        assert!(reload(&mut self.processor) && reload(&mut self.ingress));
    }

    fn restart_processor(self) -> Self {
        self.processor.stop();
        Self { processor: self.deployment.processor("state").ready(), ..self }
    }

    /// A transaction's markers reach its topics one by one.
    fn wait_for(&self, topic: Topic) {
        self.deployment.scan(topic, &[], |_| {});
    }

    fn last_letter(&self) -> String {
        self.wait_for(Topic::DeadLetter);
        let letters = self.deployment.json(&["dead-letters", "list"]);
        letters.last().unwrap()["message"].as_str().unwrap().to_owned()
    }

    fn replay(&self) {
        assert_contains(&self.run(&["dead-letters", "replay"]), " 0 skipped");
        self.deployment.settle();
    }

    fn outcomes(&self, key: &str) -> Vec<Value> {
        self.wait_for(Topic::Events);
        self.deployment.json(&["history", key]).into_iter().map(|mut step| step["outcome"].take()).collect()
    }

    fn state(&self, key: &str) -> OrderState {
        let mut states = self.deployment.decoded::<OrderState>(Topic::OrderState);
        states.retain(|state| format!("{}:{}", state.source, state.order_id) == key);
        states.pop().unwrap()
    }

    fn audit(&self) -> Value {
        self.deployment.json(&["audit"]).pop().unwrap()
    }
}

/// The id of each order, for each time that a consumer would fulfil it.
fn fulfilled(deployment: &Deployment) -> Vec<String> {
    let states = deployment.decoded::<OrderState>(Topic::OrderState).into_iter();
    let mut ids: Vec<_> = states.filter(OrderState::just_completed).map(|state| state.order_id).collect();
    ids.sort();
    ids
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_rule_is_added_one_service_at_a_time_and_the_past_stays_accounted_for() {
    let mut shop = Shop::open("defined-rules", BY_FILE, &acme());
    let mut test = paid("t");
    test["live"] = false.into();
    shop.send(&paid("a"));
    shop.send(&paid("a"));
    assert_contains(&shop.send(&test), "a test delivery");
    assert_contains(&shop.send(&body("payment.voided", "b", "void")), "ignored");
    assert_contains(&shop.send(&body("payment.updated", "c", "captured")), "no rule for it matches");
    shop.send(&body("payment.updated", "a", "flagged"));
    assert!(shop.state("shop:a").conflict);
    assert_contains(&shop.send(&body("customer.updated", "a", "")), "[]");
    assert_contains(&shop.last_letter(), "an order and a user have this id");
    for kind in ["kind=\"type\"", "kind=\"test\""] {
        shop.processor
            .wait_until("it is counted", |it| it.metric("hookfold_processor_ignored_total", kind) == 1.0);
    }

    // The processor would still ignore what the ingress now takes for an event.
    configure(&shop.deployment, BY_FILE, &(acme().replace("\"settled\"", "\"captured\"") + VOIDED));
    assert!(reload(&mut shop.ingress));
    shop.send(&paid("d"));
    shop.send(&body("payment.voided", "e", "void"));
    assert_contains(&shop.last_letter(), "the ingress had another definition");
    shop.processor.wait_for_log("the ingress had another definition than this processor");
    assert_eq!(fulfilled(&shop.deployment), ["a", "d"]);

    assert!(reload(&mut shop.processor));
    shop.run(&["dead-letters", "replay", "--reason", "unsupported"]);
    shop.deployment.settle();
    assert_eq!(fulfilled(&shop.deployment), ["a", "c", "d"]);
    assert_eq!(shop.outcomes("shop:a"), ["event", "duplicate", "event", "dead_letter"]);
    assert_eq!(shop.outcomes("shop:e"), ["dead_letter", "event"]);
    assert_eq!(shop.outcomes("shop:t"), ["test"]);
    assert_eq!(shop.outcomes("shop:"), ["ignored"]);
    let audit = shop.audit();
    assert_eq!(["events", "duplicates", "ignored", "dead_letters"].map(|name| &audit[name]), [5, 1, 2, 3]);
    shop.run(&["check"]);

    // A repair needs the rules that made the events, and applies nothing that was ignored.
    let revisions = shop.deployment.records(Topic::OrderState).len();
    let Shop { deployment, ingress, processor } = shop;
    processor.stop();
    Admin::of(&deployment).delete(Topic::Changelog);
    deployment.create_topics();
    let whole = std::fs::read_to_string(deployment.dir.join("acme.toml")).unwrap();
    configure(&deployment, BY_FILE, &acme());
    let mut shop = Shop { processor: deployment.processor("fresh"), deployment, ingress };
    shop.processor.wait_for_log("stopped a partition");
    shop.run(&["repair", "--yes"]);
    shop.processor.wait_for_log("its repair needs the definition that read raw");
    configure(&shop.deployment, BY_FILE, &whole);
    assert!(reload(&mut shop.processor));
    shop.processor.wait_until("it is ready", Service::is_ready);
    shop.send(&paid("c"));
    shop.send(&paid("a"));
    assert_eq!(fulfilled(&shop.deployment), ["a", "c", "d"]);
    assert_eq!(shop.deployment.records(Topic::OrderState).len(), revisions);
    assert_eq!(shop.audit()["faults"], 0);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_changed_key_is_named_and_takes_effect_only_in_a_rebuild() {
    let mut shop = Shop::open("defined-keys", BY_FILE, &rekeyed());
    // It is free while the source has no event.
    configure(&shop.deployment, BY_FILE, &acme());
    shop.reload_both();
    shop.processor.wait_for_log("looked through the changelog for new sources");
    shop.send(&paid("a"));

    configure(&shop.deployment, BY_FILE, &rekeyed());
    let change = "`id` was /data/id, and is now /data/metadata/order";
    let report = fail(&mut shop.deployment.command(&["check"]));
    assert!(report.contains(change) && report.contains("hookfold rebuild"), "{report}");
    assert!(!reload(&mut shop.processor) && reload(&mut shop.ingress));
    assert_contains(&shop.processor.log(), change);
    assert_contains(&shop.processor.metrics(), "hookfold_processor_last_reload_successful 0\n");
    shop.send(&paid("a"));
    assert_contains(&shop.last_letter(), "gave it another key or identity");

    // Now both services have it. Other sources go on.
    let mut shop = shop.restart_processor();
    assert_contains(&shop.processor.log(), change);
    assert_eq!(shop.processor.metric("hookfold_processor_held_sources", ""), 1.0);
    Sender::to(shop.ingress.listen).deliver("divit/paid", "other");
    shop.send(&paid("a"));
    shop.send(&paid("b"));
    assert_contains(&shop.last_letter(), change);
    assert_eq!(fulfilled(&shop.deployment), ["a", "other"]);

    shop.run(&["rebuild", "--to", "defined-keys-new"]);
    let rebuilt = Deployment::on(shop.deployment.kafka.clone(), "defined-keys-new", "");
    assert_eq!(fulfilled(&rebuilt), ["of-a", "of-b", "other"]);

    configure(&shop.deployment, BY_FILE, &acme());
    shop.reload_both();
    shop.replay();
    assert_eq!(fulfilled(&shop.deployment), ["a", "b", "other"]);
    assert_eq!(shop.audit()["faults"], 0);

    // Without the notes it says that it cannot tell.
    let Shop { deployment, ingress, processor } = shop;
    processor.stop();
    Admin::of(&deployment).delete(Topic::Replays);
    deployment.create_topics();
    let shop = Shop { processor: deployment.processor("state").ready(), deployment, ingress };
    assert_contains(&shop.run(&["check"]), "would go unnoticed");
    shop.send(&paid("c"));
    assert_contains(&shop.processor.log(), "would go unnoticed");
    assert_eq!(fulfilled(&shop.deployment), ["a", "b", "c", "other"]);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_switch_of_provider_needs_consent_and_a_processor_without_the_definition_loses_nothing() {
    let mut shop = Shop::open("defined-switch", "provider = 'onramp'", &acme());
    shop.send(&hookfold_tests::sample("onramp/completed", "old").parse().unwrap());

    configure(&shop.deployment, BY_FILE, &acme());
    let switch = "the source has records of onramp, and now has the provider acme";
    assert_contains(&fail(&mut shop.deployment.command(&["check"])), switch);
    assert!(!reload(&mut shop.processor) && reload(&mut shop.ingress));
    shop.send(&paid("a"));
    assert_contains(&shop.last_letter(), "lacks the ingress's definition of \"acme\"");
    let mut shop = shop.restart_processor();
    shop.send(&paid("b"));
    assert_contains(&shop.last_letter(), switch);
    assert_eq!(fulfilled(&shop.deployment), ["old"]);

    configure(&shop.deployment, &format!("{BY_FILE}\nformerly = ['onramp']"), &acme());
    shop.reload_both();
    shop.replay();
    assert_eq!(fulfilled(&shop.deployment), ["a", "b", "old"]);
    assert_eq!(shop.audit()["faults"], 0);

    configure(&shop.deployment, "provider = 'onramp'", &acme());
    let back = "the source has records of acme, and now has the provider onramp";
    assert_contains(&fail(&mut shop.deployment.command(&["check"])), back);
    assert!(!reload(&mut shop.processor));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_repair_applies_nothing_of_a_held_source_whose_dead_letters_are_lost() {
    let mut shop = Shop::open("defined-held", BY_FILE, &acme());
    shop.send(&paid("a"));
    configure(&shop.deployment, BY_FILE, &rekeyed());
    assert!(reload(&mut shop.ingress));
    let shop = shop.restart_processor();
    shop.send(&paid("a"));
    assert_contains(&shop.last_letter(), "`id` was /data/id");

    let Shop { deployment, ingress, processor } = shop;
    processor.stop();
    Admin::of(&deployment).delete(Topic::Changelog);
    Admin::of(&deployment).delete(Topic::DeadLetter);
    deployment.create_topics();
    let mut shop = Shop { processor: deployment.processor("fresh"), deployment, ingress };
    shop.processor.wait_for_log("stopped a partition");
    shop.run(&["repair", "--yes"]);
    shop.processor.wait_for_log("the source shop is held");
    configure(&shop.deployment, BY_FILE, &acme());
    shop.reload_both();
    shop.processor.wait_until("it is ready", Service::is_ready);
    shop.send(&paid("b"));
    assert_eq!(fulfilled(&shop.deployment), ["a", "b"]);
}

#[test]
fn a_definition_is_tried_and_verified_offline() {
    let dir = scratch("defined-offline");
    let write = |name: &str, text: &str| std::fs::write(dir.join(name), text).unwrap();
    let run = |arguments: &[&str]| hookfold(&dir, arguments);
    write("acme.toml", &format!("\u{feff}{}", acme().replace('\n', "\r\n")));
    let shown = succeed(&mut run(&["definition", "try", "acme.toml"]));
    for expected in
        ["line 36: order.completed", "acme:sample-1", r#"["order.completed","evt-1"]"#, "\"25.99\""]
    {
        assert_contains(&shown, expected);
    }
    write("body.json", &body("payment.updated", "a", "late").to_string());
    let why_not = fail(&mut run(&["definition", "try", "acme.toml", "body.json"]));
    assert_contains(&why_not, r#"line 42 asks that /data/status is "flagged"; the body has "late""#);
    write("body.json", &body("customer.updated", "a", "").to_string());
    let report =
        succeed(&mut run(&["definition", "try", "acme.toml", "body.json", "-H", "Acme-Id: m1", "--json"]));
    assert_eq!(report.parse::<Value>().unwrap()["identity"], json!(["user.updated-profile", "m1"]));
    write("bad.toml", &acme().replace("\"hex\"", "“hex”"));
    let mistake = fail(&mut run(&["definition", "try", "bad.toml"]));
    assert!(mistake.contains("bad.toml, line 15") && mistake.contains("typographic quotes"), "{mistake}");

    // `printf %s 'm1.1790000000.{}' | openssl dgst -sha256 -hmac secret`
    let signature =
        "Acme-Signature: t=1790000000,v1=ae0d59f94c59a3dcbb1c8d669155c90cb88cb47bbd943236d76b1ef33252f39b";
    let source =
        format!("[kafka]\nbrokers = 'localhost:9092'\n[sources.shop]\nsecrets = ['secret']\n{BY_FILE}\n");
    write("hookfold.toml", &source);
    write("body.json", "{}");
    let verify = ["verify", "shop", "body.json", "--at", "2026-09-21", "-H", signature];
    assert_contains(&fail(&mut run(&verify)), "the request has no acme-id header");
    assert_contains(&succeed(run(&verify).args(["-H", "Acme-Id: m1"])), "is valid");
    write("acme.toml", &acme().replace("{time}.", "{time}.{url}"));
    assert_contains(&fail(&mut run(&verify)), "sources.shop.url: acme signs the address");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_damaged_changelog_holds_a_new_source_and_stops_no_other() {
    let deployment = Deployment::new("unsurveyed", QUICK_SESSION);
    let mut processor = deployment.processor("state").ready();
    for orders in [0..10, 10..20] {
        pay(&deployment, orders);
        deployment.settle();
    }
    let damaged = Log::of(&shared_broker_dir(), 0, "unsurveyed.changelog", 0).batch_with(0);
    damaged.flip_last_byte();
    deployment.configure(&format!("{QUICK_SESSION}\n{}", every_source()));
    assert!(reload(&mut processor));
    let ingress = deployment.ingress().ready();
    Sender::to(ingress.listen).deliver("stripe/succeeded", "pi_1");
    pay(&deployment, 20..30);
    deployment.settle();
    let orders = || deployment.decoded::<OrderState>(Topic::OrderState).len();
    assert_eq!(orders(), 30);
    assert_contains(
        deployment.json(&["dead-letters", "list"])[0]["message"].as_str().unwrap(),
        "cannot be guarded",
    );

    damaged.flip_last_byte();
    assert!(reload(&mut processor));
    succeed(&mut deployment.command(&["dead-letters", "replay"]));
    deployment.settle();
    assert_eq!(orders(), 31);
}
