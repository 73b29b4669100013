//! What a cut-over refuses, and its way back. `faults::cutover` runs a whole one.

use hookfold_kafka::Topic;
use hookfold_tests::{Deployment, Service, Webhook, assert_contains, fail, sample, succeed};

use crate::admin::Admin;

fn webhook(fixture: &str, id: &str) -> Webhook {
    Webhook::new(if fixture.starts_with("divit") { "divit" } else { "galaxyjoy" }, id, sample(fixture, id))
}

#[test]
#[ignore = "needs Apache Kafka"]
fn every_difference_is_listed_and_stops_a_cut_over_until_it_is_accepted() {
    let old = Deployment::new("differing", "");
    let _processor = old.processor("state").ready();
    let lost =
        [webhook("divit/paid", "gone"), webhook("divit/paid", "a"), webhook("galaxyjoy/updated-ekyc", "u")];
    old.write_raw(lost, |_, _| {});
    old.settle();
    Admin::of(&old).delete_records(Topic::Raw);
    let kept =
        [webhook("divit/expired", "a"), webhook("divit/paid", "same"), webhook("galaxyjoy/created", "u")];
    old.write_raw(kept, |_, _| {});
    old.write_raw([webhook("divit/paid", "letter")], |_, partition| *partition = 1 - *partition);

    let refusal = fail(&mut old.command(&["cutover", "--to", "differing-2", "--fulfilment", "typo"]));
    assert_contains(&refusal, "the consumer group \"typo\" has read nothing of differing.order-state");
    let arguments = ["cutover", "--to", "differing-2", "--no-fulfilment", "--accept-loss"];
    let said = fail(&mut old.command(&arguments));
    for expected in [
        "differs: divit:gone was COMPLETED, 88.05 HKD and would be none\n",
        "differs: divit:letter was none and would be COMPLETED, 88.05 HKD; fulfilment will credit it\n",
        "; status: COMPLETED → EXPIRED",
        "; ekyc.national_id.name;",
        "Compared 5 orders and users: 4 differ.",
        "nothing has been switched, because 4 states differ",
    ] {
        assert_contains(&said, expected);
    }
    assert!(!said.contains("MAU THU") && !said.contains("APPROVED"), "{said}");

    let accepting = [&arguments[..], &["--accept-differences", "--json"]].concat();
    let mut cutover = Service::start(old.log_file("cutover"), |_, _| old.command(&accepting));
    cutover.wait_for_log(r#""step":"switch_services""#);
    cutover.process.signal(rustix::process::Signal::INT);
    assert_contains(&cutover.refusal(), "run the same command to resume");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn going_back_hands_the_old_prefix_what_an_ingress_gave_the_new_one() {
    let old = Deployment::new("returning", "");
    let (new, _processor) =
        (Deployment::on(old.kafka.clone(), "returning-2", ""), old.processor("state").ready());
    old.write_raw([webhook("divit/paid", "before")], |_, _| {});
    let arguments = ["cutover", "--to", "returning-2", "--no-fulfilment", "--from-state", "--quiet", "1s"];
    let mut cutover = Service::start(old.log_file("cutover"), |_, _| old.command(&arguments));
    cutover.wait_for_log("Now set kafka.prefix");
    old.write_raw([webhook("divit/paid", "copied")], |_, _| {});
    cutover.wait_until("it is copied", |_| new.records(Topic::Events).len() == 1);
    drop(cutover);
    new.write_raw([webhook("divit/paid", "stray")], |_, _| {});

    for configured in [&new, &old] {
        assert_contains(&succeed(configured.command(&arguments).arg("--back")), "returning-2 is drained");
    }
    old.settle();
    let mut keys = Vec::from_iter(old.records(Topic::Raw).into_iter().map(|record| record.key));
    keys.sort();
    assert_eq!(keys, ["divit:before", "divit:copied", "divit:stray"]);
    assert_eq!(old.json(&["state", "divit:stray"])[0]["status"], "COMPLETED");
    assert_contains(&fail(&mut old.command(&arguments)), "was called off");
}
