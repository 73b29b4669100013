//! The bundled providers on real Kafka, and against their vendors' own libraries. Paystack has none that signs or verifies.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use hookfold_kafka::Topic;
use hookfold_schemas::{OrderState, UserState};
use hookfold_tests::{
    Deployment, Model, Observed, Sender, Story, Workload, dev_source, every_source, hookfold, sample,
    scratch, succeed,
};
use serde_json::{Value, json};

use crate::tools;

type Headers = BTreeMap<String, String>;

fn ask_the_libraries(requests: impl IntoIterator<Item = Value>) -> Vec<Value> {
    let answers = succeed(tools::vendors_libraries().arg(Value::from_iter(requests).to_string()));
    serde_json::from_str(&answers).unwrap()
}

fn request(vendor: &str, body: &str) -> Value {
    json!({ "vendor": vendor, "secret": dev_source(vendor).provider.dev_secret, "body": body })
}

#[test]
#[ignore = "needs Apache Kafka and Python"]
fn what_a_vendors_library_signs_becomes_a_state() {
    let sent =
        [("stripe", sample("stripe/session-paid", "pi_é")), ("clerk", sample("clerk/created", "user_é"))];
    let signed = ask_the_libraries(sent.iter().map(|(vendor, body)| request(vendor, body)));

    let deployment = Deployment::new("vendors", &every_source());
    let (ingress, _processor) = deployment.start();
    for ((vendor, body), headers) in sent.iter().zip(signed) {
        let headers: Headers = serde_json::from_value(headers).unwrap();
        let headers: Vec<_> = headers.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        let post = |body: &str| {
            Sender::to(ingress.listen).request(&format!("/webhooks/{vendor}"), &headers, body.as_bytes())
        };
        assert_eq!([post(body), post(&body.replace('é', "e"))].map(|answer| answer.unwrap().0), [200, 401]);
    }
    deployment.settle();
    let [order] = &deployment.decoded::<OrderState>(Topic::OrderState)[..] else { panic!("one order") };
    assert_eq!((order.order_id.as_str(), order.just_completed()), ("pi_é", true));
    let [user] = &deployment.decoded::<UserState>(Topic::UserState)[..] else { panic!("one user") };
    assert_eq!(user.profile.as_ref().unwrap().email.as_deref(), Some("sam@example.com"));
}

/// The headers and body that `hookfold send` posts.
fn sent_by_hookfold(vendor: &str) -> (Headers, String) {
    let (dir, listener) = (scratch("vendors-send"), TcpListener::bind("127.0.0.1:0").unwrap());
    let configuration = format!("[kafka]\nbrokers = '127.0.0.1:1'\n{}", every_source());
    std::fs::write(dir.join("hookfold.toml"), configuration).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let receiving = std::thread::spawn(move || {
        let mut connection = BufReader::new(listener.accept().unwrap().0);
        let lines = connection.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let header =
            |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()));
        let headers: Headers = lines.filter_map(header).collect();
        let mut body = vec![0; headers["content-length"].parse().unwrap()];
        connection.read_exact(&mut body).unwrap();
        connection.get_mut().write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").unwrap();
        (headers, String::from_utf8(body).unwrap())
    });
    succeed(&mut hookfold(&dir, &["send", vendor, "--id", "é", "--url", &url]));
    receiving.join().unwrap()
}

#[test]
#[ignore = "needs Python"]
fn each_vendors_library_accepts_what_send_signs_and_no_other_body() {
    let vendors = ["stripe", "paddle", "razorpay", "clerk"];
    let requests = vendors.into_iter().flat_map(|vendor| {
        let (headers, body) = sent_by_hookfold(vendor);
        [body.clone(), body.replace('é', "e")].map(|body| {
            let mut request = request(vendor, &body);
            request["headers"] = json!(headers);
            request
        })
    });
    assert_eq!(ask_the_libraries(requests), [true, false].repeat(vendors.len()));
}

/// The fault test's stories, without its faults.
#[test]
#[ignore = "needs Apache Kafka"]
fn stories_from_every_kind_of_provider_end_as_they_say() {
    let (deployment, mut model) = (Deployment::new("any-provider", &every_source()), Model::default());
    deployment.create_topics();
    let stories: Vec<_> = (0..400).map(|index| Story::of_any_provider(9, index)).collect();
    let sources: BTreeSet<_> = stories.iter().map(|story| story.events[0].1.source).collect();
    assert_eq!(sources.len(), every_source().matches("[sources.").count());
    deployment
        .write_raw(Workload::new(9, 100, stories.into_iter().inspect(|story| model.add(story))), |_, _| {});
    let _processor = deployment.processor("state");
    deployment.settle();
    let observed = Observed::read(&deployment);
    assert_eq!((model.judge(&observed), observed.dead_letters.len()), (BTreeMap::new(), 0));
    succeed(&mut deployment.command(&["audit"]));
}
