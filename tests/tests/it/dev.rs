//! `hookfold dev`, as a newcomer runs it.

use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use hookfold_local_kafka::free_port;
use hookfold_tests::{
    Service, assert_contains, fail, get, hookfold, repository, scratch, succeed, wait_until,
};

use crate::read;

pub(crate) fn start(dir: &Path, mut command: Command) -> Service {
    let mut dev = Service::start(dir.join("dev.log"), |listen, admin| {
        command.args(["--listen", listen, "--admin", admin]);
        command
    });
    dev.wait_for_log("Ready.");
    dev.wait_for_log("The console has");
    dev
}

/// A ready `hookfold dev` on Apache Kafka, working in `dir`.
pub(crate) fn on_kafka(dir: &Path, port: u16, arguments: &[&str]) -> Service {
    let port = port.to_string();
    start(dir, hookfold(dir, &[&["dev", "--broker", "kafka", "--kafka-port", &port], arguments].concat()))
}

/// The demo's table, without the ids and positions that differ between runs.
fn story(text: &str) -> Vec<String> {
    let rows = text.lines().skip_while(|line| !line.starts_with("DELIVERY")).take(10);
    let is_constant = |word: &&str| !word.contains(':') || word.ends_with(':');
    let rows: Vec<_> =
        rows.map(|row| row.split_whitespace().filter(is_constant).collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(rows.len(), 10, "{text}");
    rows
}

fn assert_ends_with_the_address_of_its_orders(dev: &Service) {
    let log = dev.log();
    let address = log.split_whitespace().next_back().unwrap();
    let (status, page) = get(address).unwrap();
    let key = log.split_whitespace().find(|word| word.starts_with("divit:")).unwrap();
    assert!(status == 200 && page.contains(key) && page.contains("88.05 HKD"), "{page}");
    let (_, order) = get(&format!("{address}/?q=shop-1")).unwrap();
    assert!(order.contains("Merchant reference") && order.contains("order.completed"), "{order}");
}

#[test]
fn without_java_the_readmes_demo_runs_in_memory_and_says_so() {
    let dir = scratch("dev-memory");
    let mut command = hookfold(&dir, &["dev", "--demo"]);
    command.env("PATH", "");
    let dev = start(&dir, command);
    assert_ends_with_the_address_of_its_orders(&dev);
    let log = dev.stop();
    assert_contains(&log, "Nothing is kept");
    assert_eq!(story(&log), story(&read("README.md")));
}

#[test]
#[ignore = "needs Apache Kafka"]
fn the_readmes_demo_runs_on_kafka_keeps_its_data_and_leaves_no_broker() {
    let (dir, port) = (scratch("dev-kafka"), free_port());
    let is_broker_gone = || TcpStream::connect(("127.0.0.1", port)).is_err();

    let mut dev = on_kafka(&dir, port, &["--demo"]);
    assert_eq!(story(&dev.log()), story(&read("README.md")));
    assert_ends_with_the_address_of_its_orders(&dev);
    let readme = read("README.md");
    let commands: Vec<_> = readme.lines().filter_map(|line| line.strip_prefix("$ hookfold ")).collect();
    for command in &commands {
        succeed(&mut hookfold(&dir, &command.split_whitespace().collect::<Vec<_>>()));
        dev.wait_for_log("gameso:ord-1  revision 1: COMPLETED, 82.5 THB");
    }
    assert!(commands.len() >= 2);
    assert_contains(&fail(&mut hookfold(&dir, &["dev"])), "another `hookfold dev` is using");
    dev.stop();
    assert!(is_broker_gone());

    assert_contains(
        &fail(hookfold(&dir, &["dev", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]).env("PATH", "")),
        "holds Kafka data",
    );
    let dev = on_kafka(&dir, port, &[]);
    assert_contains(&succeed(&mut hookfold(&dir, &["state", "gameso:ord-1"])), "COMPLETED");
    drop(dev);
    wait_until("the broker has died with its parent", is_broker_gone);
}

#[test]
fn completions_name_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert_contains(&succeed(&mut hookfold(repository(), &["completions", shell])), "dead-letters");
    }
}
