//! Retention is only what the operator asks for, and gives warning before it removes anything that is needed.

use hookfold_kafka::{Probe, Topic};
use hookfold_schemas::Timestamp;
use hookfold_tests::{Deployment, Service, Webhook, assert_contains, succeed, wait_until};

use crate::admin::Admin;

const USED: &str = "hookfold_processor_retention_used_ratio";

#[test]
#[ignore = "needs Apache Kafka"]
fn nothing_expires_unless_it_is_asked_for_and_check_says_what_is_in_force() {
    let (lasting, expiring) =
        (Deployment::new("lasting", ""), Deployment::new("expiring", "raw_retention = '45d'"));
    let retentions = [&lasting, &expiring].map(|deployment| {
        let processor = deployment.processor("state").ready();
        let timers = Probe::new(&deployment.kafka).unwrap().timers([Topic::Raw, Topic::DeadLetter]).unwrap();
        let days = timers.map(|timers| timers.retention.map(|kept| kept.as_secs() / 86_400));
        (days, processor.metrics().contains("retention_watch"))
    });
    assert_eq!(retentions, [([None; 2], false), ([Some(45); 2], true)]);

    let check = |deployment: &Deployment| succeed(&mut deployment.command(&["check"]));
    assert_contains(&check(&expiring), "a deleted user's details are gone within 46d 1h; raw takes longest");
    assert!(!check(&expiring).contains("warning  topic"));
    lasting.configure("raw_retention = '45d'");
    assert_contains(
        &check(&lasting),
        "lasting.raw has retention.ms=-1, so kafka.raw_retention is not in force",
    );
    assert_contains(
        &check(&lasting),
        "--topic lasting.raw --add-config retention.ms=3888000000,segment.ms=86400000",
    );
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_open_letter_and_an_unprocessed_record_are_measured_against_the_retention() {
    // The topics keep their records for 200 seconds, and the processors look every 4.
    let live = Deployment::new("nearly-expired", "raw_retention = '200s'");
    let mut processor = live.processor("state").ready();
    let a_minute_ago = Timestamp(Timestamp::now().0 - 60_000);
    live.write_raw([Webhook::new("divit", "", "broken".into())], |delivery, _| {
        delivery.received_at = a_minute_ago
    });
    let share = |it: &Service, topic| it.metric(USED, topic);
    processor.wait_until("the letter ages", |it| share(it, "dead-letter") > 0.01);
    let letter = live.json(&["dead-letters", "list"]).remove(0)["raw"].take();
    let letter = format!("{}:{}", letter["partition"], letter["offset"]);
    succeed(&mut live.command(&["dead-letters", "dismiss", &letter, "--note", "a test"]));
    processor.wait_until("it counts no more", |it| share(it, "dead-letter") == 0.0);

    // A lost changelog stops the partition, and its record counts as unprocessed.
    processor.stop();
    Admin::of(&live).delete(Topic::Changelog);
    live.create_topics();
    let processor = live.processor("state");
    wait_until("its age is counted", || share(&processor, "raw") > 0.3);
}
