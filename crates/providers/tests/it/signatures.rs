use hookfold_providers::{Provider, Rejection, Source};
use hookfold_schemas::Timestamp;

use crate::{NOW, fixture, source};

const BODY: &str = r#"{"id":"vector-1","name":"Thử"}"#;
const SECRET: &str = "vector-secret";
/// Each is `printf %s "$TEXT" | openssl dgst -sha256 -hmac "$KEY"`.
const OF_BODY: &str = "6b77e2afffed8e75417c483563a2fd50d1bb61771e690ad78c7f6a24ac2b1af2";
/// The text is `1790000000123.v1.` and the body.
const OF_TIME_AND_BODY: &str = "45df4148c2e8a95b742268a6a122a6a7ae4d200bd25b05309bfc6ec81ccf010e";
/// The key is `c2hvcDp2ZWN0b3Itc2VjcmV0`, the base64 of `shop:vector-secret`.
const WITH_CREDENTIALS: &str = "61e0caa4b5c2e3edd35a7a080d9cf20a5e11edc3da8c5b59fb21fd183b35e062";

fn verify(source: &Source, header: &str, body: &str, now: Timestamp) -> Result<(), Rejection> {
    let lookup = |name: &str| (name == source.provider.signature_header()).then_some(header.as_bytes());
    source.verify(lookup, body.as_bytes(), now).map(drop).map_err(|fault| fault.rejection())
}

#[track_caller]
fn check_vector(source: &Source, header: &str, body: &str, time: Timestamp) {
    assert_eq!(source.sign(body.as_bytes(), time), header);
    assert_eq!(verify(source, header, body, time), Ok(()));
    assert_eq!(verify(source, header, &body.replace('1', "2"), time), Err(Rejection::WrongSignature));
}

/// The example on Divit's page about webhooks.
#[test]
fn divits_published_vector_holds() {
    check_vector(
        &source("divit", &["dvt_Iw9lMfIq4m0KD0ctKeEyrawEWIbvW9kGNhbn"]),
        "t=1683611281,s1=xK3ElZharJjt9PJXq7q4JevPHRTafKmIoXAwiWNw9yQ=",
        r#"{"event":{"eventId":2001,"eventDescription":"Order is paid"},"eventData":{"orderID":"87418689-8f26-4200-8d6e-8c4430b41759","customerID":"4303d849-aaf5-4d1d-8391-edbce9dcd350","totalAmount":{"amount":150000,"currency":"HKD"},"partnerRef":"DT-20220803-001","deliveryAddress":null}}"#,
        Timestamp(1_683_611_281_000),
    );
}

#[test]
fn vectors_made_with_openssl_hold() {
    for (provider, secret, header) in [
        ("galaxyjoy", SECRET, format!("t=1790000000123,v1={OF_TIME_AND_BODY}")),
        ("gameso", SECRET, format!("sha256={OF_BODY}")),
        ("onramp", SECRET, OF_BODY.to_owned()),
        ("carry1st", "shop:vector-secret", WITH_CREDENTIALS.to_owned()),
        ("carry1st", "c2hvcDp2ZWN0b3Itc2VjcmV0", WITH_CREDENTIALS.to_owned()),
    ] {
        check_vector(&source(provider, &[secret]), &header, BODY, Timestamp(1_790_000_000_123));
    }
}

#[test]
fn only_carry1st_leaves_the_bodys_ends_unsigned() {
    let padded = format!(" {BODY}\r\n");
    assert_eq!(verify(&source("carry1st", &["shop:vector-secret"]), WITH_CREDENTIALS, &padded, NOW), Ok(()));
    assert_eq!(verify(&source("onramp", &[SECRET]), OF_BODY, &padded, NOW), Err(Rejection::WrongSignature));
}

#[test]
fn a_header_is_read_loosely_and_refused_by_cause() {
    let (good, other) = (OF_TIME_AND_BODY, OF_BODY);
    for (header, expected) in [
        (format!(" v1 = {} , t=1790000000123 ", good.to_uppercase()), Ok(())),
        (format!("t=1790000000123,v0=a=b,v1={other},junk,v1={good}"), Ok(())),
        (format!("t=1790000000124,v1={good}"), Err(Rejection::WrongSignature)),
        (format!("t=1790000000123,v1={other}"), Err(Rejection::WrongSignature)),
        (format!("t=1790000000123,v1={}", &good[..62]), Err(Rejection::GarbledSignature)),
        (format!("t=99999999999999999999,v1={good}"), Err(Rejection::GarbledSignature)),
        (format!("v1={good}"), Err(Rejection::GarbledSignature)),
        ("t=1790000000123,v1=".to_owned(), Err(Rejection::GarbledSignature)),
        (" ".to_owned(), Err(Rejection::MissingSignature)),
    ] {
        assert_eq!(
            verify(&source("galaxyjoy", &["older", SECRET]), &header, BODY, NOW),
            expected,
            "{header}"
        );
    }
}

#[test]
fn a_signed_time_must_be_within_max_age_either_way() {
    let max_age = Source::DEFAULT_MAX_AGE.as_millis() as i64;
    for source in ["galaxyjoy", "divit"].map(|provider| source(provider, &[SECRET])) {
        let header = source.sign(BODY.as_bytes(), NOW);
        let stale = Err(Rejection::StaleSignature);
        for (age, expected) in [(max_age, Ok(())), (max_age + 1, stale), (-max_age - 1, stale)] {
            assert_eq!(verify(&source, &header, BODY, Timestamp(NOW.0 + age)), expected);
        }
    }
}

#[test]
fn each_provider_gets_its_own_replies() {
    for (name, success, bad_signature, cannot_store) in [
        ("galaxyjoy/created", r#"{"receivedEvent":"user.created"}"#, 401, 503),
        ("gameso/completed", r#"{"received":true}"#, 401, 503),
        ("carry1st/successful", &fixture("carry1st/successful"), 400, 400),
        ("onramp/completed", r#"{"ok":true}"#, 401, 503),
        ("divit/paid", "{}", 401, 503),
    ] {
        let (source, body) = (source(name.split('/').next().unwrap(), &["a:b"]), fixture(name));
        let signature = source.sign(body.as_bytes(), NOW);
        let verified = source.verify(|_| Some(signature.as_bytes()), body.as_bytes(), NOW).unwrap();
        assert_eq!(verified.key(), format!("{}:id-1", source.name));
        assert_eq!(verified.into_acknowledgement().body, success);
        assert_eq!(source.provider.refuse(Rejection::WrongSignature).status, bad_signature);
        assert_eq!(source.provider.refuse(Rejection::Unavailable).status, cannot_store);
    }
    for rejection in Rejection::ALL {
        let reply = Provider::named("carry1st").unwrap().refuse(*rejection);
        let body: serde_json::Value = serde_json::from_str(&reply.body).unwrap();
        assert!(reply.status == 400 && body["errorMessage"].is_string() && body["errorCode"].is_string());
    }
}
