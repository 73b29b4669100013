//! An operator's command that runs with the wrong definition drops no order in silence.

use hookfold_kafka::Topic;
use hookfold_tests::{Deployment, Service, assert_contains, fail, succeed};
use serde_json::json;

use crate::read;

const CAPTURED: &str = "[[rule]]\ntype = 'payment.captured'\nevent = 'order.completed'\nuse = 'payment'\n";

/// The definition ignores the types that it has no rule for.
fn define(deployment: &Deployment, more_rules: &str) {
    let definition = read("./crates/providers/tests/it/acme.toml") + more_rules;
    std::fs::write(deployment.dir.join("acme.toml"), definition).unwrap();
    deployment.configure("[sources.shop]\nsecrets = ['dev-secret']\ndefinition = 'acme.toml'");
}

fn send(deployment: &Deployment, ingress: &Service, kind: &str, status: &str) {
    let data = json!({ "id": status, "status": status, "amount": 2599, "currency": "USD" });
    let body = json!({ "id": "evt", "type": kind, "live": true, "data": data });
    std::fs::write(deployment.dir.join("body.json"), body.to_string()).unwrap();
    deployment.json(&["send", "shop", "body.json", "--url", &format!("http://{}", ingress.listen)]);
    deployment.settle();
    deployment.scan(Topic::DeadLetter, &[], |_| {});
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_replay_leaves_open_an_event_that_its_definition_would_ignore() {
    let deployment = Deployment::new("stale-replay", "");
    define(&deployment, "");
    let _processor = deployment.processor("state").ready();
    let unforeseen = "[[rule]]\ntype = 'payment.noted'\nwhen = { './status' = 'never' }\nevent = 'order.pending'\nuse = 'payment'\n";
    define(&deployment, &format!("{CAPTURED}{unforeseen}"));
    let ingress = deployment.ingress().ready();
    send(&deployment, &ingress, "payment.captured", "paid");
    send(&deployment, &ingress, "payment.noted", "odd");

    define(&deployment, "");
    let report = succeed(&mut deployment.command(&["dead-letters", "replay"]));
    for expected in ["1 replayed, 1 skipped", "skipped: the ingress took it for an event", "will be ignored"]
    {
        assert_contains(&report, expected);
    }
    define(&deployment, CAPTURED);
    let report = succeed(&mut deployment.command(&["dead-letters", "replay", "--dry-run"]));
    assert_contains(&report, "would be replayed as shop:paid\n");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_rebuild_that_leaves_past_orders_out_fails_until_that_is_mended_or_accepted() {
    let live = Deployment::new("stale-live", "");
    define(&live, CAPTURED);
    let (ingress, _processor) = live.start();
    send(&live, &ingress, "payment.captured", "captured");
    send(&live, &ingress, "payment.updated", "paid");
    // A dead letter in both prefixes.
    send(&live, &ingress, "payment.updated", "odd");

    live.configure("");
    let rebuild = || live.command(&["rebuild", "--to", "stale-retired"]);
    let report = fail(&mut rebuild());
    assert_contains(&report, "shop:unsupported: 2 new dead letters");
    assert!(report.contains("lacks the ingress's definition") && !report.contains("To cut over"), "{report}");
    fail(rebuild().args(["--accept", "shop:malformed", "--accept", "divit:unsupported"]));
    assert_contains(&succeed(rebuild().args(["--accept", "shop:unsupported"])), "To cut over");

    define(&live, "");
    let rebuild = ["rebuild", "--to", "stale-ruleless"];
    assert_contains(&fail(&mut live.command(&rebuild)), "shop:unsupported: 1 new dead letters");
    let rebuilt = Deployment::on(live.kafka.clone(), "stale-ruleless", "");
    define(&rebuilt, CAPTURED);
    assert_contains(&succeed(&mut rebuilt.command(&["dead-letters", "replay"])), "1 replayed");
    define(&live, CAPTURED);
    assert_eq!(live.json(&rebuild)[0]["new_dead_letters"], json!([]));
    assert_eq!(rebuilt.records(Topic::Events).len(), 2);
}
