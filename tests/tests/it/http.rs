//! The ingress's public contract.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};

use hookfold_kafka::Topic;
use hookfold_providers::{Provider, Source};
use hookfold_schemas::Timestamp;
use hookfold_tests::{Deployment, Sender, WAIT_TIMEOUT, dev_source, get, sample, wait_until};
use rustix::process::Signal;

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A signed request to the `onramp` source, of which only the head has been sent.
pub(crate) fn begin_request(ingress: SocketAddr, body: &[u8]) -> TcpStream {
    let (signature, length) = (dev_source("onramp").sign(body, Timestamp::now()), body.len());
    let mut stream = TcpStream::connect(ingress).unwrap();
    let head = format!(
        "POST /webhooks/onramp HTTP/1.1\r\nconnection: close\r\nsignature: {signature}\r\ncontent-length: {length}\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).unwrap();
    stream
}

/// All that the ingress sends before it closes the connection.
pub(crate) fn reply(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
#[ignore = "needs Apache Kafka"]
fn the_signature_alone_decides_and_only_what_is_signed_reaches_raw() {
    let deployment = Deployment::new("http", "");
    let ingress = deployment.ingress().ready();
    let (sender, body) = (Sender::to(ingress.listen), sample("gameso/completed", "a") + "\r\n");
    let signature = dev_source("gameso").sign(body.as_bytes(), Timestamp::now());
    let signed = ("X-Webhook-Signature", signature.as_str());
    let status = |path, headers: &[_], body: &[u8]| sender.request(path, headers, body).unwrap().0;

    let wrong = dev_source("gameso").sign(b"", Timestamp::now());
    for (header, cause) in [("", "missing"), ("sha256=zz", "garbled"), (&wrong, "wrong")] {
        assert_eq!(status("/webhooks/gameso", &[(signed.0, header)], body.as_bytes()), 401);
        let labels = format!(r#"outcome="{cause}_signature",source="gameso""#);
        assert_eq!(ingress.metric("hookfold_ingress_requests_total", &labels), 1.0);
    }
    assert_eq!(status("/webhooks/nobody", &[signed], body.as_bytes()), 404);
    assert_eq!(get(&format!("http://{}/webhooks/gameso", ingress.listen)), Some((200, String::new())));
    assert_eq!(get(&format!("http://{}/metrics", ingress.listen)).unwrap().0, 404);
    assert!(!ingress.metrics().contains("nobody"));

    let private = [("authorization", "Bearer x"), ("cookie", "a=b"), ("source", "other")];
    let headers =
        [&private[..], &[signed, ("content-type", "text/html"), ("x-webhook-delivery", "d-1")]].concat();
    assert_eq!(status("/webhooks/gameso/?id=other", &headers, body.as_bytes()), 200);
    assert_eq!(
        status("/webhooks/gameso", &[signed, ("content-encoding", "gzip")], &gzip(body.as_bytes())),
        200
    );

    let raw = deployment.records(Topic::Raw);
    assert_eq!(raw.len(), 2);
    assert!(
        raw.iter().all(|record| record.key == "gameso:a" && record.value.as_deref() == Some(body.as_bytes()))
    );
    let names: Vec<_> = raw[0].headers.iter().map(|(name, _)| name).collect();
    assert_eq!(
        names,
        [
            "format",
            "source",
            "provider",
            "received_at",
            "currency",
            "x-webhook-signature",
            "x-webhook-delivery"
        ]
    );
}

#[test]
#[ignore = "needs Apache Kafka"]
fn sigterm_finishes_the_requests_in_flight() {
    let deployment = Deployment::new("drain", "");
    let (mut ingress, body) = (deployment.ingress().ready(), sample("onramp/completed", "a"));
    let mut request = begin_request(ingress.listen, body.as_bytes());
    // Connections are taken in order, so the first has been by the time that this is answered.
    Sender::to(ingress.listen).deliver("onramp/pending", "a");

    ingress.process.signal(Signal::TERM);
    wait_until("it stops listening", || TcpStream::connect(ingress.listen).is_err());
    request.write_all(body.as_bytes()).unwrap();
    assert!(reply(request).starts_with("HTTP/1.1 200"));
    assert!(ingress.wait_for_exit().success());
    assert_eq!(deployment.records(Topic::Raw).len(), 2);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn sighup_changes_secrets_without_dropping_a_request_and_a_bad_reload_changes_nothing() {
    let sources = |name, secrets| format!("[sources.{name}]\nprovider = 'onramp'\nsecrets = {secrets}\n");
    let steady = sources("onramp", "['dev-secret']");
    let deployment = Deployment::new("reload", &(steady.clone() + &sources("shop", "['old']")));
    let mut ingress = deployment.ingress().ready();
    let (address, is_done) = (ingress.listen, AtomicBool::new(false));
    let accepts = |secret: &str| {
        let source = Source::new("shop", Provider::named("onramp").unwrap(), &[secret.into()]).unwrap();
        Sender::to(address).post_as(&source, b"{}").unwrap().0 == 200
    };

    std::thread::scope(|scope| {
        scope.spawn(|| {
            let sender = Sender::to(address);
            wait_until("the reloads are done", || {
                (0..20).for_each(|_| sender.deliver("onramp/completed", "a"));
                is_done.load(Ordering::Relaxed)
            });
        });
        for (reloads, (secrets, expected)) in (1..).zip([
            ("['new', 'old']", [true, true, true]),
            ("['new']", [false, true, true]),
            ("['old', { file = 'absent' }]", [false, true, false]),
            ("['old'", [false, true, false]),
            ("['old']", [true, false, true]),
        ]) {
            deployment.configure(&(steady.clone() + &sources("shop", secrets)));
            ingress.process.signal(Signal::HUP);
            ingress.wait_until("it has reloaded", |ingress| {
                ingress.log().matches(" the sources").count() == reloads
            });
            let succeeded = ingress.metric("hookfold_ingress_last_reload_successful", "") == 1.0;
            assert_eq!([accepts("old"), accepts("new"), succeeded], expected, "{secrets}");
        }
        is_done.store(true, Ordering::Relaxed);
    });
}
