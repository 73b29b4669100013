//! "This customer paid; where is the order?"

use hookfold_kafka::Topic;
use hookfold_schemas::{Event, Timestamp};
use hookfold_tests::{Deployment, Sender, Webhook, assert_contains, dev_source, fail, sample, succeed};
use serde_json::Value;

use crate::admin::Admin;

fn column(rows: &[Value], name: &str) -> Vec<String> {
    rows.iter().map(|row| row[name].to_string().replace('"', "")).collect()
}

#[test]
#[ignore = "needs Apache Kafka"]
fn state_and_history_tell_what_became_of_each_delivery() {
    let deployment = Deployment::new("history", "");
    let (ingress, processor) = deployment.start();
    let sender = Sender::to(ingress.listen);
    ["carry1st/new", "carry1st/successful", "carry1st/successful", "carry1st/pending"]
        .into_iter()
        .for_each(|fixture| sender.deliver(fixture, "a"));
    sender.post("carry1st", sample("carry1st/successful", "a").replace("2599", "1"));
    sender.post("carry1st", sample("carry1st/successful", "b").replace("cart-9", r"\u001b[2J"));
    deployment.settle();
    processor.stop();
    sender.deliver("carry1st/failed", "a");

    let history = deployment.json(&["history", "carry1st:a"]);
    assert_eq!(
        column(&history, "outcome"),
        ["event", "event", "duplicate", "event", "dead_letter", "pending"]
    );
    assert_eq!(column(&history, "revision"), ["1", "2", "null", "null", "null", "null"]);
    assert_eq!((&history[2]["of"], &history[4]["reason"]), (&history[1]["raw"], &"conflict".into()));
    let text = succeed(&mut deployment.command(&["history", "carry1st:a"]));
    assert_contains(&text, "event order.completed → revision 2: COMPLETED, 25.99 ZAR");

    assert_eq!(deployment.json(&["state", "carry1st:a"])[0]["total"]["amount"], "25.99");
    assert_contains(&succeed(&mut deployment.command(&["state", "carry1st:b"])), r"\u001b[2J");
    assert_contains(&fail(&mut deployment.command(&["state", "carry1st:c"])), "has no state");
    assert_contains(&fail(&mut deployment.command(&["history", "carry1st:c"])), "nothing was delivered");
    assert_eq!(deployment.json(&["tail", "raw", "--no-follow", "--key", "carry1st:a"]).len(), 6);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn history_gives_a_revision_to_the_right_one_of_two_events_with_one_id() {
    let deployment = Deployment::new("history-twice", "");
    let _processor = deployment.processor("state").ready();
    for days_ago in [31, 0, 0] {
        let body = sample("carry1st/pending", "a");
        let received_at = Timestamp(Timestamp::now().0 - days_ago * 86_400_000);
        deployment.write_raw([Webhook::new("carry1st", "a", body)], |delivery, _| {
            delivery.received_at = received_at
        });
    }
    deployment.settle();
    let history = deployment.json(&["history", "carry1st:a"]);
    assert_eq!(history[0]["event_id"], history[1]["event_id"]);
    assert_eq!(column(&history, "outcome"), ["event", "event", "duplicate"]);
    assert_eq!(column(&history, "revision"), ["1", "null", "null"]);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn history_shows_the_revision_of_a_repeat_that_says_more_and_the_audit_accepts_it() {
    let deployment = Deployment::new("history-more", "");
    let _processor = deployment.processor("state").ready();
    let full = sample("carry1st/successful", "a");
    for body in [full.replace(r#""cart-9""#, "null"), full.clone(), full] {
        deployment.write_raw([Webhook::new("carry1st", "a", body)], |_, _| {});
    }
    deployment.settle();
    assert_eq!(column(&deployment.json(&["history", "carry1st:a"]), "revision"), ["1", "2", "null"]);
    succeed(&mut deployment.command(&["audit"]));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_mistyped_source_is_named_and_a_removed_one_stays_reachable() {
    let deployment = Deployment::new("mistyped", "");
    let _processor = deployment.processor("state").ready();
    let webhooks =
        [Webhook::new("divit", "a", sample("divit/paid", "a")), Webhook::new("divit", "", "{".into())];
    deployment.write_raw(webhooks, |_, _| {});
    deployment.settle();
    deployment.configure("[sources.shop]\nprovider = 'divit'\nsecrets = ['s']");

    let commands = |source: &str| {
        [
            format!("state {source}:a"),
            format!("history {source}:a"),
            format!("tail --no-follow --key {source}:a"),
            format!("dead-letters list --source {source}"),
            format!("dead-letters replay --source {source}"),
        ]
    };
    for (removed, mistyped) in commands("divit").iter().zip(commands("shpo")) {
        assert_eq!(deployment.json(&Vec::from_iter(removed.split(' '))).len(), 1, "{removed}");
        let report = fail(&mut deployment.command(&Vec::from_iter(mistyped.split(' '))));
        assert_contains(&report, r#"has no source "shpo"; it has: shop"#);
    }
    for filter in [["--source", "divit", "--reason", "conflict"], ["--source", "shop", "--since", "1h"]] {
        assert!(deployment.json(&[&["dead-letters", "list"], &filter[..]].concat()).is_empty());
    }
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_replay_keys_afresh_keeps_its_time_and_is_harmless_when_repeated() {
    let deployment = Deployment::new("replay", "");
    let (_ingress, processor) = deployment.start();
    let received_at = Timestamp(Timestamp::now().0 - 7_200_000);
    let home = deployment.kafka.partition_of(b"divit:a");
    let astray = Webhook::new("divit", "", sample("divit/paid", "a"));
    deployment.write_raw([astray], |delivery, partition| {
        (delivery.received_at, *partition) = (received_at, 1 - home)
    });
    deployment.write_raw([Webhook::new("onramp", "", "{".into())], |_, _| {});
    deployment.settle();

    let list =
        |filter: &[&str], name| column(&deployment.json(&[&["dead-letters", "list"], filter].concat()), name);
    assert_eq!(list(&[], "reason"), ["misplaced", "malformed"]);
    for filter in [["--source", "divit"], ["--reason", "misplaced"], ["--until", "1h"]] {
        assert_eq!(list(&filter, "source"), ["divit"]);
    }
    assert_eq!(list(&["--since", "1h"], "source"), ["onramp"]);

    let replay = |flags: &[&str]| succeed(deployment.command(&["dead-letters", "replay"]).args(flags));
    assert_contains(&replay(&["--dry-run"]), "1 would be replayed, 1 skipped");
    assert_eq!(deployment.records(Topic::Raw).len(), 2);
    processor.stop();
    assert_contains(&replay(&[]), "replayed as divit:a");
    assert_eq!(list(&[], "status"), ["replaying", "open"]);

    let _processor = deployment.processor("state");
    deployment.settle();
    assert_eq!(list(&[], "status"), ["resolved", "open"]);
    assert_contains(&replay(&[]), "0 replayed, 1 skipped, 1 replayed before");

    // As if the command had died before it noted the replay.
    Admin::of(&deployment).delete(Topic::Replays);
    deployment.create_topics();
    assert_contains(&replay(&[]), "replayed as divit:a");
    deployment.settle();
    let times: Vec<_> =
        deployment.decoded::<Event>(Topic::Events).iter().map(|event| event.received_at).collect();
    assert_eq!(times, [received_at]);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn check_gives_a_remedy_for_each_finding() {
    let deployment = Deployment::new("check", "");
    assert_contains(&succeed(&mut deployment.command(&["check"])), "check.raw is missing");
    deployment.create_topics();
    assert!(column(&deployment.json(&["check"]), "verdict").iter().all(|verdict| verdict == "ok"));

    Admin::of(&deployment).configure(Topic::Changelog, &[("cleanup.policy", "delete")]);
    deployment.configure("[sources.shop]\nprovider = 'divit'\nsecrets = [{ env = 'HOOKFOLD_UNSET' }]");
    let report = fail(&mut deployment.command(&["check"]));
    assert_contains(&report, "HOOKFOLD_UNSET is not set; set it");
    assert_contains(&report, "set cleanup.policy=compact on the topic");
}

#[test]
fn verify_says_why_a_signature_fails_and_prints_no_secret() {
    let deployment = Deployment::on(hookfold_kafka::Settings::new("127.0.0.1:1"), "verify", "");
    let sign = |source, body: &str, age: i64| {
        let (source, time) = (dev_source(source), Timestamp(Timestamp::now().0 - age));
        format!("{}: {}", source.provider.signature_header(), source.sign(body.as_bytes(), time))
    };
    let capture = |header: &str, body: &str| {
        let request = format!("POST /webhooks/divit HTTP/1.1\r\n{header}\r\n\r\n{body}");
        std::fs::write(deployment.dir.join("request"), request).unwrap();
        deployment.command(&["verify", "divit", "request"])
    };
    assert_contains(&succeed(&mut capture(&sign("divit", "{}", 0), "{}")), "valid");
    let week_old = sign("divit", "{}", 7 * 86_400_000);
    succeed(capture(&week_old, "{}").args(["--at", "7d"]));

    for (header, body, expected) in [
        ("host: a", "{}", "has no x-divit-signature header"),
        ("X-Divit-Signature: s1=AAAA", "{}", "it should read t=<seconds>,s1=<44 base64 characters>"),
        (&week_old, "{}", "the signature matches, but its time"),
        (&sign("divit", "[]", 0), "{}", "no secret of this source gives that signature"),
        (&sign("divit", "{}", 0), "{}\n", "It matches the body without the white space at its ends"),
        (&sign("gameso", "{}", 0), "{}", "It matches the source gameso"),
    ] {
        let report = fail(&mut capture(header, body));
        assert_contains(&report, expected);
        assert!(!report.contains("dev-secret"));
    }
}

#[test]
fn a_reader_that_has_gone_does_not_turn_a_failure_into_a_success() {
    let deployment = Deployment::on(hookfold_kafka::Settings::new(""), "unread", "");
    deployment.configure_as("valid.toml", "127.0.0.1:1", "");
    for command in [
        &["check"][..],
        &["verify", "-c", "valid.toml", "divit", "/dev/null"],
        &["definition", "try", "stripe", "/dev/null"],
    ] {
        let (_, unread) = std::io::pipe().unwrap();
        assert_eq!(
            deployment.command(command).stdout(unread).status().unwrap().code(),
            Some(1),
            "{command:?}"
        );
    }
}
