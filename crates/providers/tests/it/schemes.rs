//! The signature schemes that a definition can describe.
//!
//! Each vector is `printf %s "$TEXT" | openssl dgst -sha256 -hmac "$KEY"`, or the same with `-sha512`.

use hookfold_providers::{Provider, Rejection, Source};
use hookfold_schemas::Timestamp;

const BODY: &str = r#"{"id":"vector-1","name":"Thử"}"#;
const SIGNED_AT: Timestamp = Timestamp(1_790_000_000_000);
/// Its key is `vector-secret`, which most of the vectors below use too.
const ENCODED_SECRET: &str = "whsec_dmVjdG9yLXNlY3JldA==";
const STANDARD: &str = "separator = ' '\nprefix = 'v1,'\nencoding = 'base64'\nsigned = '{header:Id}.{time}.{body}'\n\
                        time = { header = 'Time', unit = 'seconds' }\nkey = { strip = 'whsec_', encoding = 'base64' }";
const STANDARD_SIGNATURE: &str = "v1,xeUkEc+2x30vBEz5ZZ1PzpelgoSJvkWBelNHI0opILo=";

fn source(scheme: &str, secrets: &[&str]) -> Result<Source, &'static str> {
    let rule = "[[rule]]\ntype = '*'\nevent = 'ignore'";
    let text = format!("format = 1\nname = 'a'\ntype = '/id'\n{rule}\n[signature]\nheader = 'Sig'\n{scheme}");
    let secrets: Vec<_> = secrets.iter().map(|secret| (*secret).into()).collect();
    let mut source = Source::new("shop", &Provider::define(&text).unwrap(), &secrets)?;
    source.url = Some("https://example.com/webhooks/shop".to_owned());
    Ok(source)
}

fn verify(source: &Source, [sig, id, time]: [&str; 3], body: &str) -> Result<(), Rejection> {
    let headers = [("sig", sig), ("id", id), ("time", time)];
    let header = |name: &str| Some(headers.iter().find(|it| it.0 == name)?.1.as_bytes());
    source.verify(header, body.as_bytes(), SIGNED_AT).map(drop).map_err(|fault| fault.rejection())
}

#[test]
fn vectors_made_with_openssl_hold() {
    let (plain, timed) = ("vector-secret", "encoding = 'hex'\ntime.unit = 'seconds'\n");
    let with_dot = format!("{timed}prefix = 'v1='\nsigned = '{{time}}.{{body}}'\ntime.prefix = 't='");
    let with_colon =
        format!("{timed}separator = ';'\nprefix = 'h1='\nsigned = '{{time}}:{{body}}'\ntime.prefix = 'ts='");
    let apart = format!("{timed}prefix = 'v0='\nsigned = 'v0:{{time}}:{{body}}'\ntime.header = 'Time'");
    for (scheme, secret, signature) in [
        (STANDARD, ENCODED_SECRET, STANDARD_SIGNATURE),
        (STANDARD, &ENCODED_SECRET[6..], STANDARD_SIGNATURE),
        (
            &with_dot,
            "whsec_vector",
            "t=1790000000,v1=57ecc22c83ba64a0d329c7a105719437960712c8b6e23f54b5bc4597aa4fc7e9",
        ),
        (
            &with_colon,
            plain,
            "ts=1790000000;h1=6536b577cfbe37dc3722f5b61b4a04224566e615380417fbcb9396410cfcf601",
        ),
        (&apart, plain, "v0=da1b2c2da647d66af3257a640a8ed45a0b78add47f80692527a653863f426d45"),
        (
            "encoding = 'base64'\nsigned = '{url}{body}'",
            plain,
            "6l60jALpxbxxDElLUONw232Wi+ZTT3fFthTR339gkgs=",
        ),
        (
            "encoding = 'base64'\nkey.encoding = 'hex'",
            "766563746f722d736563726574",
            "a3fir//tjnVBfEg1Y6L9UNG7YXceaQrXjH9qJKwrGvI=",
        ),
        (
            "encoding = 'hex'\nalgorithm = 'sha512'",
            plain,
            "b2d0a347234b334922a654c0f84272fce8b82556f1f81d59853960bf9d1bcef37eaec7fef4b79e672a1c680a30511c6804414d11ddb268a6aae59b8c98a4ceda",
        ),
    ] {
        // The first is another secret, and both hex and base64.
        let source = source(scheme, &["abcd", secret]).unwrap();
        let headers = [signature, "msg_1", "1790000000"];
        assert_eq!(verify(&source, headers, BODY), Ok(()), "{scheme}");
        assert_eq!(verify(&source, headers, &format!("{BODY} ")), Err(Rejection::WrongSignature), "{scheme}");

        let own = source.signed_headers(BODY.as_bytes(), SIGNED_AT);
        let own =
            ["sig", "id", "time"].map(|name| own.iter().find(|it| it.0 == name).map_or("", |it| &*it.1));
        assert_eq!(verify(&source, own, BODY), Ok(()), "{scheme}");
    }
}

#[test]
fn every_signed_header_must_be_there_whole_and_unchanged() {
    let (source, good) = (source(STANDARD, &[ENCODED_SECRET]).unwrap(), STANDARD_SIGNATURE);
    let several = format!("v1a,AAAA v1,{}= {good}", "A".repeat(43));
    for (headers, expected) in [
        ([&*several, "msg_1", "1790000000"], Ok(())),
        ([good, "msg_2", "1790000000"], Err(Rejection::WrongSignature)),
        ([good, "msg_1", "1790000001"], Err(Rejection::WrongSignature)),
        ([good, "", "1790000000"], Err(Rejection::MissingSignature)),
        ([good, "msg_1", ""], Err(Rejection::MissingSignature)),
        ([good, "msg_1", "soon"], Err(Rejection::GarbledSignature)),
        ([good, &"m".repeat(1025), "1790000000"], Err(Rejection::GarbledSignature)),
        ([&good.replace("v1,", "v2,"), "msg_1", "1790000000"], Err(Rejection::GarbledSignature)),
    ] {
        assert_eq!(verify(&source, headers, BODY), expected, "{headers:?}");
    }
}

#[test]
fn a_signed_text_verifies_in_only_one_split() {
    use hmac::{Hmac, KeyInit, Mac};
    for (signed, genuine, moved) in [
        ("{header:id}.{header:time}.{body}", ["e1", "refund.created", "{}"], ["e1.refund", "created", "{}"]),
        ("{body}.{header:time}.{header:id}", ["e1", "refund.created", "{}"], ["created.e1", "refund", "{}"]),
        ("{header:id}::{header:time}.{body}", ["e1", ":a", "{}"], ["e1:", "a", "{}"]),
        (
            "{header:id}.{header:time}.{body}",
            ["e1", "{a}", r#"{"a":".{}"}"#],
            ["e1", r#"{a}.{"a":""#, r#"{}"}"#],
        ),
    ] {
        let source = source(&format!("encoding = 'hex'\nsigned = '{signed}'"), &["secret"]).unwrap();
        let text = |[id, time, body]: [&str; 3]| {
            signed.replace("{header:id}", id).replace("{header:time}", time).replace("{body}", body)
        };
        assert_eq!(text(genuine), text(moved));
        let mac = Hmac::<sha2::Sha256>::new_from_slice(b"secret").unwrap().chain_update(text(genuine));
        let signature = hex::encode(mac.finalize().into_bytes());
        let verdicts = [genuine, moved].map(|[id, time, body]| verify(&source, [&signature, id, time], body));
        assert_eq!(verdicts, [Ok(()), Err(Rejection::GarbledSignature)], "{signed}");
    }
}

#[test]
fn a_secret_that_gives_no_key_is_refused() {
    assert!(source(STANDARD, &["whsec_"]).unwrap_err().contains("holds no key"));
    assert!(source(STANDARD, &["whsec_not base64"]).unwrap_err().contains("base64"));
}
