//! Each command passes on what it notices about a doubtful secret or body.

use hookfold_tests::{Deployment, assert_contains, fail, sample, succeed};
use rustix::process::Signal;

#[test]
#[ignore = "needs Apache Kafka"]
fn a_doubtful_secret_is_reported_by_check_verify_send_and_the_ingress() {
    let deployment =
        Deployment::new("doubts", "[sources.shop]\nprovider = 'divit'\nsecrets = [{ file = 'secret' }]");
    let write = |name, text: &str| std::fs::write(deployment.dir.join(name), text).unwrap();
    let expected = "sources.shop.secrets[0]: the file secret looks like NAME=value";
    write("secret", "SECRET=hunter2\n");
    let mut ingress = deployment.ingress().ready();
    let checks = deployment.json(&["check"]);
    let warning =
        checks.iter().find(|check| check["subject"] == "source shop" && check["verdict"] == "warning");
    let sent = deployment.json(&["send", "shop", "--url", &format!("http://{}", ingress.listen)]);
    for report in [
        ingress.log(),
        warning.unwrap().to_string(),
        sent[0]["warnings"].to_string(),
        fail(&mut deployment.command(&["verify", "shop", "/dev/null"])),
    ] {
        assert_contains(&report, expected);
        assert!(!report.contains("hunter2"), "{report}");
    }

    write("secret", "'hunter2'");
    ingress.process.signal(Signal::HUP);
    ingress.wait_for_log("the file secret has quotes");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn send_says_when_its_file_will_become_a_dead_letter() {
    let deployment = Deployment::new("preview", "");
    let ingress = deployment.ingress().ready();
    let url = format!("http://{}", ingress.listen);
    let warnings = |body: &str| {
        std::fs::write(deployment.dir.join("body"), body).unwrap();
        let output = deployment.command(&["send", "divit", "body", "--url", &url]).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert_eq!(warnings(&sample("divit/paid", "a")), "");
    assert_contains(&warnings("```json\n{}"), "will become a dead letter, malformed: the body is not JSON");
    assert_contains(&warnings(&sample("divit/ping", "a")), "no event");
    assert_contains(&succeed(&mut deployment.command(&["send", "divit", "--url", &url])), "HTTP 200");
}
