//! The spool on a disk that is full, or that has damaged it.

use std::process::Command;

use hookfold_kafka::{Settings, Topic};
use hookfold_local_kafka::free_port;
use hookfold_tests::{Deployment, Sender, Service, program, sample};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::storing::{post, wait_until_not_ready};

const SPOOL: &str = "[ingress.spool]\ndir = 'spool'";

/// Configures the deployment with a broker that does not answer, and returns the settings that did work.
fn cut_off(deployment: &mut Deployment) -> Settings {
    let reachable = deployment.kafka.clone();
    deployment.kafka.brokers = format!("127.0.0.1:{}", free_port());
    deployment.configure(SPOOL);
    reachable
}

fn drained(deployment: &mut Deployment, reachable: Settings, left: f64) -> Service {
    deployment.kafka = reachable;
    deployment.configure(SPOOL);
    let mut ingress = deployment.ingress().ready();
    ingress
        .wait_until("it has drained", |ingress| ingress.metric("hookfold_ingress_spool_records", "") == left);
    ingress
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_spool_that_cannot_grow_loses_nothing_and_is_ready_again_once_it_can() {
    let mut deployment = Deployment::new("full-disk", "");
    let reachable = cut_off(&mut deployment);
    let mut ingress = Service::start(deployment.log_file("ingress"), |listen, admin| {
        let mut command = Command::new("sh");
        // 4 MiB, in blocks of 512 bytes.
        command.args(["-c", r#"ulimit -S -f 8192 && exec "$@""#, "sh"]).arg(program("hookfold"));
        command.args(["ingress", "-c", "hookfold.toml", "--listen", listen, "--admin", admin]);
        command.current_dir(&deployment.dir);
        command
    })
    .ready();
    let [free, size] =
        ["free", "size"].map(|name| ingress.metric(&format!("hookfold_ingress_spool_disk_{name}_bytes"), ""));
    assert!(0.0 < free && free <= size, "{free} of {size}");

    let sender = Sender::to(ingress.listen);
    let large = |n: usize| sample("divit/paid", &n.to_string()) + &" ".repeat(200_000);
    let taken = (0..100).take_while(|n| sender.post("divit", large(*n)) == Some(200)).count();
    assert!((1..100).contains(&taken), "{taken}");
    wait_until_not_ready(&mut ingress, "File too large");
    ingress.wait_until("it has tried again", |ingress| {
        ingress.metric("hookfold_ingress_spool_errors_total", "") >= 3.0
    });
    assert!(!ingress.is_ready());

    let unlimited = Rlimit { current: getrlimit(Resource::Fsize).maximum, ..getrlimit(Resource::Fsize) };
    prlimit(Pid::from_raw(ingress.process.id() as i32), Resource::Fsize, unlimited).unwrap();
    ingress.wait_until("it is ready, with no traffic", Service::is_ready);
    assert_eq!(sender.post("divit", large(taken)), Some(200));
    drop(ingress);
    drained(&mut deployment, reachable, 0.0);
    assert_eq!(deployment.records(Topic::Raw).len(), taken + 1);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_damaged_entry_is_kept_counted_and_logged_once_and_holds_up_no_other() {
    let mut deployment = Deployment::new("damaged-spool", "");
    let reachable = cut_off(&mut deployment);
    let ingress = deployment.ingress().ready();
    assert_eq!(["first", "victim", "last"].map(|id| post(&ingress, id)), [200; 3]);
    ingress.stop();

    let path = deployment.dir.join("spool/spool.redb");
    let mut bytes = std::fs::read(&path).unwrap();
    let in_body = br#""victim""#;
    for start in 0..bytes.len() {
        if bytes[start..].starts_with(in_body) {
            bytes[start + 1] ^= 1;
        }
    }
    std::fs::write(&path, bytes).unwrap();

    let mut ingress = drained(&mut deployment, reachable, 1.0);
    ingress.wait_until("it is counted", |ingress| {
        ingress.metric("hookfold_ingress_spool_damaged_records", "") == 1.0
    });
    // Let the ingress pass over the spool several more times.
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(ingress.log().matches("a spooled webhook is damaged").count(), 1);
    let mut keys: Vec<_> = deployment.records(Topic::Raw).into_iter().map(|record| record.key).collect();
    keys.sort();
    assert_eq!(keys, ["divit:first", "divit:last"]);
}
