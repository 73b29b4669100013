//! Headers pass only with the true signature, time and delivery id. With those, they pass whatever other parts follow.

use hookfold_providers::Source;

use crate::reading::{NOW, SOURCES, verify};

const BODY: &[u8] = br#"{"amount":1}"#;
const OTHER_BODY: &[u8] = br#"{"amount":9}"#;
/// In the input, this byte stands for the true digest, which the fuzzer could never find by itself.
const DIGEST: u8 = 1;

/// The input's first byte chooses the provider. Each line is then the value of one of its headers.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let seed = |(number, source): (u8, &Source)| {
        let headers = source.signed_headers(BODY, NOW);
        let lines = headers.iter().map(|(_, value)| value.replace(digest_in(&headers[0].1), "\u{1}"));
        [vec![number], lines.collect::<Vec<_>>().join("\n").into()].concat()
    };
    (0..).zip(SOURCES.iter()).map(seed).collect()
}

/// Extracts the digest, which every provider puts last in its header. It is returned without base64's padding.
fn digest_in(header: &str) -> &str {
    header.trim_end_matches('=').rsplit(['=', ',']).next().unwrap_or_default()
}

pub(crate) fn check(input: &[u8]) {
    let [provider, lines @ ..] = input else { return };
    let source = &SOURCES[usize::from(*provider) % SOURCES.len()];
    let genuine = source.signed_headers(BODY, NOW);
    let digest = digest_in(&genuine[0].1);

    let with_digest =
        |line: &[u8]| line.split(|byte| *byte == DIGEST).collect::<Vec<_>>().join(digest.as_bytes());
    let values = lines.split(|byte| *byte == b'\n').map(with_digest);
    let sent: Vec<_> = genuine.iter().map(|(name, _)| name.clone()).zip(values).collect();
    assert!(verify(source, &sent, OTHER_BODY).is_err(), "it passes for another body");
    match verify(source, &sent, BODY) {
        Ok(verified) => {
            let header = String::from_utf8_lossy(&sent[0].1).to_lowercase();
            assert!(header.contains(&digest.to_lowercase()), "it passes without the digest");
            let delivery = verified.delivery();
            assert_eq!(delivery.signed_at, source.provider.signs_time().then_some(NOW));
            let id = genuine.iter().find(|(name, _)| name == "svix-id");
            assert_eq!(delivery.header("svix-id"), id.map(|(_, id)| id.as_bytes()));
        }
        Err(fault) => assert!(!fault.to_string().contains(digest), "a message quotes the signature"),
    }

    let separator: &[u8] = match source.name.as_str() {
        "paddle" => b";",
        "clerk" => b" ",
        _ => b",",
    };
    let mut longer: Vec<_> =
        genuine.iter().map(|(name, value)| (name.clone(), value.clone().into_bytes())).collect();
    longer[0].1.extend([separator, lines].concat());
    assert!(verify(source, &longer, BODY).is_ok(), "a further part hides the true signature");
}
