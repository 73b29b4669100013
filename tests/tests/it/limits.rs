//! Each limit lets through what is at it, and refuses what is past it, with both services under a memory cap.

use std::io::Write;
use std::net::TcpStream;
use std::process::Command;

use hookfold_kafka::Topic;
use hookfold_schemas::{Event, MAX_BODY_BYTES, OrderState, OrderStatus, Timestamp, UserState};
use hookfold_tests::{
    Deployment, Sender, Service, Webhook, assert_contains, dev_source, program, sample, wait_until,
};

use crate::http::{begin_request, gzip, reply};

/// All writable memory, the threads' stacks included, whether or not it is resident.
const CAP_KIB: u32 = 640 << 10;

fn capped(deployment: &Deployment, service: &str) -> Service {
    let command = |listen: &str, admin: &str| {
        let mut command = Command::new("sh");
        command.args(["-c", &format!(r#"ulimit -d {CAP_KIB} && exec "$@""#), "sh"]).arg(program("hookfold"));
        command.args([service, "--admin", admin]).current_dir(&deployment.dir);
        command.env_remove("HOOKFOLD_CONFIG").env_remove("RUST_LOG");
        if service == "ingress" {
            command.args(["--listen", listen]);
        }
        command
    };
    Service::start(deployment.log_file(service), command).ready()
}

/// `body` with its `marker` replaced by enough of `filler` to make it `size` bytes long.
fn padded(body: &str, marker: &str, size: usize, mut filler: impl FnMut() -> u8) -> Vec<u8> {
    let (head, tail) = body.split_once(marker).unwrap();
    let filling = (0..size - head.len() - tail.len()).map(|_| filler());
    head.bytes().chain(filling).chain(tail.bytes()).collect()
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_body_at_the_limit_gets_through_every_topic_and_one_past_it_is_refused() {
    let deployment = Deployment::new("large", "[kafka.producer]\n'compression.type' = 'none'");
    let (processor, ingress) = (capped(&deployment, "processor"), capped(&deployment, "ingress"));
    let (sender, order) = (Sender::to(ingress.listen), sample("gameso/completed", "a"));
    let post_gzip = |body: &[u8]| {
        let signature = dev_source("gameso").sign(body, Timestamp::now());
        let headers = [("x-webhook-signature", &*signature), ("content-encoding", "gzip")];
        sender.request("/webhooks/gameso", &headers, &gzip(body)).unwrap().0
    };
    let [at, past] = [0, 1].map(|more| padded(&order, "ref-1", MAX_BODY_BYTES + more, || b'x'));
    assert_eq!([sender.post("gameso", &past).unwrap(), post_gzip(&past), post_gzip(&at)], [413, 413, 200]);
    // Each of these bytes is repaired into three.
    let user = padded(&sample("galaxyjoy/created", "u"), "Thử", MAX_BODY_BYTES, || 0xff);
    assert_eq!(sender.post("galaxyjoy", user), Some(200));
    assert_eq!(sender.post("gameso", vec![b'['; MAX_BODY_BYTES]), Some(200));
    deployment.settle();

    processor.stop();
    let _restored = deployment.processor("empty").ready();
    assert_eq!(sender.post("gameso", &at), Some(200));
    deployment.settle();
    assert_eq!(deployment.decoded::<Event>(Topic::Events).len(), 2);
    let order = deployment.decoded::<OrderState>(Topic::OrderState).remove(0);
    let user = deployment.decoded::<UserState>(Topic::UserState).remove(0);
    assert!(
        order.merchant_ref.unwrap().len() > 1_000_000
            && user.profile.unwrap().first_name.unwrap().len() > 3_000_000
    );
    let letter = deployment.records(Topic::DeadLetter).remove(0);
    assert_contains(&letter.header("message").unwrap(), "nested more than 64 levels");
    assert_eq!(letter.value.unwrap().len(), MAX_BODY_BYTES);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn more_large_bodies_than_memory_holds_are_refused_and_the_ingress_lives() {
    let deployment = Deployment::new("flood", "");
    let (ingress, body) = (capped(&deployment, "ingress"), vec![b' '; MAX_BODY_BYTES]);
    let unfinished = |_| {
        let mut stream = TcpStream::connect(ingress.listen).unwrap();
        let head = format!("POST /webhooks/onramp HTTP/1.1\r\ncontent-length: {MAX_BODY_BYTES}\r\n\r\n");
        _ = stream.write_all(head.as_bytes()).and_then(|()| stream.write_all(&body[1..]));
        stream
    };
    let streams: Vec<_> = (0..CAP_KIB >> 10).map(unfinished).collect();
    assert!(ingress.metric("hookfold_ingress_requests_total", "busy") > 0.0);
    drop(streams);

    let (sender, bomb) = (Sender::to(ingress.listen), gzip(&body).repeat(200));
    // While it is still busy, it may hang up before the body is sent.
    let answer = || sender.request("/webhooks/onramp", &[("content-encoding", "gzip")], &bomb);
    wait_until("there is room again, and the bomb is too large", || matches!(answer(), Some((413, _))));
    sender.deliver("onramp/completed", "a");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn slow_idle_and_surplus_requests_are_turned_away() {
    let deployment = Deployment::new("slow", "[ingress]\nbody_timeout = '300ms'\nidle_timeout = '300ms'");
    let ingress = capped(&deployment, "ingress");
    assert_contains(&reply(begin_request(ingress.listen, b"never sent")), "HTTP/1.1 408");
    let [idle, mut slow_head, mut long_head] = [(); 3].map(|()| TcpStream::connect(ingress.listen).unwrap());
    slow_head.write_all(b"POST /webhooks/onramp HTTP/1.1\r\n").unwrap();
    long_head.write_all(format!("POST / HTTP/1.1\r\nx: {}\r\n\r\n", "x".repeat(100_000)).as_bytes()).unwrap();
    assert_eq!([reply(idle), reply(slow_head)], ["", ""]);
    assert_contains(&reply(long_head), "HTTP/1.1 431");

    for limit in ["max_in_flight", "max_connections"] {
        deployment.configure(&format!("[ingress]\n{limit} = 1\nbody_timeout = '1h'"));
        let ingress = capped(&deployment, "ingress");
        let status = || Sender::to(ingress.listen).post("onramp", "{}");
        // A request meant to hold the one place can itself lose the race for it.
        let mut held = Vec::new();
        wait_until(&format!("{limit} is reached"), || {
            held.push(begin_request(ingress.listen, b"never sent"));
            status() == Some(503)
        });
        drop(held);
        wait_until("there is room again", || status() == Some(200));
    }
}

/// `batch::tests` shows that an entity's record does not grow, which is what keeps the work linear.
#[test]
#[ignore = "needs Apache Kafka"]
fn huge_entities_stop_no_partition() {
    let deployment = Deployment::new("huge", "");
    let processor = capped(&deployment, "processor");
    let balance = |n: u32| {
        let data = format!(r#"{{"id":"u","balance":{n},"balance_updated_at":{}}}"#, 1_790_000_000 + n);
        Webhook::new(
            "galaxyjoy",
            "u",
            format!(r#"{{"event_id":{n},"event_type":"user.updated-balance","data":{data}}}"#),
        )
    };
    let refund = sample("divit/refunded", "d").replace("1000", "1");
    let refunds = (0..8805).map(|n| Webhook::new("divit", "d", refund.replace("r-1", &n.to_string())));
    let items = format!(r#""items":[{}"#, r#"{"sku":"A","quantity":1},"#.repeat(20_000));
    let orders = [
        Webhook::new("divit", "d", sample("divit/paid", "d")),
        Webhook::new("gameso", "g", sample("gameso/completed", "g").replace(r#""items":["#, &items)),
    ];
    let repeats = (0..100_000).step_by(100).map(balance);
    deployment.write_raw((0..100_000).map(balance).chain(orders).chain(refunds).chain(repeats), |_, _| {});
    deployment.settle();

    let state = |key| deployment.json(&["state", key]).remove(0);
    let (user, refunded) = (state("galaxyjoy:u"), state("divit:d"));
    assert!(user["revision"] == 100_000 && user["balance"]["points"] == "99999", "{user}");
    assert!(
        refunded["revision"] == 8806 && refunded["status"] == OrderStatus::Refunded.to_string(),
        "{refunded}"
    );
    assert_eq!(state("gameso:g")["items"].as_array().unwrap().len(), 20_001);
    wait_until("the repeats are counted", || {
        processor.metric("hookfold_processor_duplicates_total", "") == 1000.0
    });
}
