//! No request is turned away in silence, and what proxies and load balancers send is understood.

use std::io::Write;
use std::net::TcpStream;

use flate2::Compression;
use flate2::write::{DeflateEncoder, ZlibEncoder};
use hookfold_kafka::Topic;
use hookfold_schemas::{MAX_BODY_BYTES, Timestamp};
use hookfold_tests::{Deployment, Sender, Service, assert_contains, dev_source, get, sample};

use crate::http::{gzip, reply};

fn counted(ingress: &Service, outcome: &str) -> f64 {
    ingress.metric("hookfold_ingress_requests_total", &format!("outcome=\"{outcome}\""))
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_path_prefix_is_served_and_strays_are_counted_and_logged() {
    let deployment = Deployment::new("strays", "[ingress]\npath_prefix = 'pay/hooks/'");
    let (ingress, processor) = deployment.start();
    for (service, name) in [(&ingress, "ingress"), (&processor, "processor")] {
        assert_eq!(service.metric(&format!("hookfold_{name}_info"), r#"prefix="strays""#), 1.0);
        assert_contains(&service.log(), r#"prefix="strays""#);
    }
    assert_contains(&ingress.metrics(), r#"{outcome="unknown_source",source=""} 0"#);

    let (sender, body) = (Sender::to(ingress.listen), sample("onramp/completed", "a"));
    let signature = dev_source("onramp").sign(body.as_bytes(), Timestamp::now());
    let status = |path| sender.request(path, &[("signature", &signature)], body.as_bytes()).unwrap().0;
    assert_eq!(["/pay/hooks/webhooks/onramp", "/webhooks/onramp"].map(status), [200; 2]);
    for path in ["/", "/pay/hooks", "/pay/hooks/", "/pay/hooks/webhooks/onramp"] {
        assert_eq!(get(&format!("http://{}{path}", ingress.listen)), Some((200, String::new())), "{path}");
    }
    assert_eq!(counted(&ingress, "unknown_source"), 0.0);

    for n in 0..200 {
        assert_eq!(get(&format!("http://{}/scan/{n}", ingress.listen)).unwrap().0, 404);
    }
    let strays = ["/api/webhooks/onramp?token=hunter2", "/pay/hookswebhooks/onramp", "/"];
    assert_eq!(strays.map(status), [404; 3]);
    assert_eq!(counted(&ingress, "unknown_source"), 203.0);
    assert_eq!(ingress.metric("hookfold_ingress_stray_webhooks_total", ""), 3.0);
    let log = ingress.log();
    assert!(log.contains("/scan/0") && log.contains("/api/webhooks/onramp"), "{log}");
    assert!(log.lines().count() < 15 && !log.contains("hunter2"), "{log}");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_head_at_the_limits_passes_and_what_the_parser_refuses_is_counted() {
    let deployment = Deployment::new("heads", "");
    let mut ingress = deployment.ingress().ready();
    let status = |request: &str| {
        let mut stream = TcpStream::connect(ingress.listen).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        reply(stream).split(' ').nth(1).unwrap_or_default().to_owned()
    };
    let head = |headers: &str| format!("GET /webhooks/onramp HTTP/1.1\r\nconnection: close\r\n{headers}\r\n");
    let of_size = |size: usize| head(&format!("x: {}\r\n", "x".repeat(size - head("x: \r\n").len())));
    let with_headers = |count: usize| head(&"x: x\r\n".repeat(count - 1));
    for (request, expected) in [
        (of_size(32 << 10), "200"),
        (of_size((32 << 10) + 1), "431"),
        (of_size(40 << 10), "431"),
        (with_headers(100), "200"),
        (with_headers(101), "431"),
        (head("no colon\r\n"), "400"),
        (head("content-length: 1\r\ncontent-length: 2\r\n"), "400"),
        ("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_owned(), ""),
    ] {
        assert_eq!(status(&request), expected, "{request:.80}");
    }
    ingress.wait_until("all are counted", |ingress| {
        [counted(ingress, "head_too_large"), counted(ingress, "bad_http")] == [3.0, 3.0]
    });
    assert_contains(&ingress.log(), "100 headers");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn deflate_is_read_in_each_form_that_senders_mean_by_it() {
    let deployment = Deployment::new("deflate", "");
    let (ingress, body) = (deployment.ingress().ready(), sample("onramp/completed", "a").into_bytes());
    let signature = dev_source("onramp").sign(&body, Timestamp::now());
    let status = |encoding, bytes: &[u8]| {
        let headers = [("signature", &*signature), ("content-encoding", encoding)];
        Sender::to(ingress.listen).request("/webhooks/onramp", &headers, bytes).unwrap().0
    };
    let both_forms = |bytes: &[u8]| {
        let mut zlib = ZlibEncoder::new(Vec::new(), Compression::fast());
        let mut bare = DeflateEncoder::new(Vec::new(), Compression::fast());
        zlib.write_all(bytes).and(bare.write_all(bytes)).unwrap();
        [zlib.finish().unwrap(), bare.finish().unwrap()]
    };
    for form in both_forms(&body) {
        assert_eq!([status("Deflate", &form), status("deflate", &form[..form.len() - 9])], [200, 400]);
    }
    assert_eq!(
        [status("deflate", &body), status("deflate", &gzip(&body)), status("br", &body)],
        [200, 200, 400]
    );
    assert_eq!(both_forms(&vec![b' '; MAX_BODY_BYTES + 1]).map(|bomb| status("deflate", &bomb)), [413; 2]);
    let stored: Vec<_> = deployment.records(Topic::Raw).into_iter().map(|record| record.value).collect();
    assert_eq!(stored, vec![Some(body); 4]);
}
