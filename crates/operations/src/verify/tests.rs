use hookfold_providers::Provider;

use super::*;

const BODY: &str = "{\n  \"name\": \"Thử  \\\" x\"\n}";

fn source(secret: &str) -> Source {
    Source::new("shop", Provider::named("onramp").unwrap(), &[secret.into()]).unwrap()
}

fn signature(body: &str) -> String {
    format!("Signature: {}", source("right").sign(body.as_bytes(), Timestamp(0)))
}

fn request(body: &str) -> String {
    format!(
        "POST /webhooks/shop HTTP/1.1\r\n{}\r\nContent-Length: {}\r\n\r\n{body}",
        signature(body),
        body.len()
    )
}

fn chunked(body: &str) -> String {
    let (first, second) = body.split_at(5);
    let head = format!("POST / HTTP/1.1\r\n{}\r\nTransfer-Encoding: Chunked\r\n\r\n", signature(body));
    format!("{head}5;x=y\r\n{first}\r\n{:X}\r\n{second}\r\n0\r\n\r\n", second.len())
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

/// "valid", or the cause, the problem and the hint.
fn verdict(file: impl AsRef<[u8]>, given: &[String], secret: &str) -> String {
    let capture = Capture::read(file.as_ref(), given).unwrap();
    match diagnose(&capture, &source(secret), &[], Timestamp(0)) {
        Diagnosis::Valid { .. } => "valid".to_owned(),
        Diagnosis::Refused { cause, problem, hint } => format!("{}: {problem}. {hint}", cause.label()),
    }
}

#[test]
fn however_a_request_was_saved_only_the_secret_decides() {
    let bodies = [BODY.to_owned(), BODY.replace('\n', "\r\n"), format!("{BODY}\n"), BODY.replace('\n', "")];
    for clean in bodies.iter().flat_map(|body| [request(body), chunked(body)]) {
        let lf = clean.replace("\r\n", "\n");
        let texts = [
            clean.clone(),
            format!("\u{feff}{clean}"),
            format!("\r\n \n{clean}\r\n"),
            format!("Captured: today\n```http\n{clean}\n```\n"),
            clean.split_once('\n').unwrap().1.to_owned(),
            clean.replace('\n', "\r\n"),
            lf.replace('\n', "\r\n"),
            lf.replace('\n', "\r"),
            lf.clone(),
        ];
        let marked = format!("\u{feff}{}\r\n", lf.replace('\n', "\r\n"));
        let wide = [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&lf, u16::to_le_bytes),
        ];
        for file in texts.map(String::into_bytes).into_iter().chain(wide) {
            assert_eq!(verdict(&file, &[], "right"), "valid", "{}", file.escape_ascii());
            assert!(verdict(&file, &[], "wrong").contains("Compare the secret"), "{}", file.escape_ascii());
        }
    }
}

#[test]
fn a_capture_cut_anywhere_never_blames_the_secret() {
    for clean in [request(BODY), chunked(BODY)] {
        for end in clean.find('\n').unwrap() + 1..clean.trim_end().len() {
            let verdict = verdict(&clean.as_bytes()[..end], &[], "right");
            assert!(
                verdict.starts_with("incomplete_body") && verdict.contains("cut short"),
                "{end}: {verdict}"
            );
        }
    }
    assert!(
        verdict(request(BODY).replace("Thử", "Thử nghiệm"), &[], "right").contains("Content-Length says 27")
    );
}

#[test]
fn a_body_saved_alone_is_refused_with_the_change_that_would_match() {
    let compact = r#"{"name":"Thử  \" x"}"#;
    for (file, signed, expected) in [
        (BODY.into(), BODY, "valid"),
        (format!("\u{feff}{BODY}").into_bytes(), "\u{feff}{}", "Compare the secret"),
        ("\u{feff}{}".into(), "\u{feff}{}", "valid"),
        (format!("\u{feff}{BODY}\n").into(), BODY, "without its byte-order mark"),
        (utf16(&format!("\u{feff}{}\r\n", BODY.replace('\n', "\r\n")), u16::to_le_bytes), BODY, "not UTF-16"),
        (BODY.replace('\n', "\r").into(), BODY, "with LF for"),
        (BODY.into(), compact, "without the white space in its JSON"),
        ("2\r\n{}\r\n0\r\n\r\n".into(), "{}", "without its chunked framing"),
        (BODY.replace('\n', "  \n").into(), BODY, "at its lines' ends"),
        (b"{\"caf\xe9\":1}".into(), "{\"café\":1}", "not UTF-8"),
        (BODY[..9].into(), BODY, "cut short"),
        (vec![0x1f, 0x8b, 8, 0], BODY, "bad_encoding"),
    ] {
        let verdict = verdict(file, &[signature(signed)], "right");
        assert!(verdict.contains(expected), "{expected}: {verdict}");
    }
}

#[test]
fn what_the_ingress_would_refuse_for_its_size_or_cannot_be_a_request_is_named() {
    assert!(verdict(request(&"x".repeat(MAX_BODY_BYTES + 1)), &[], "right").starts_with("too_large"));
    assert!(verdict(request(BODY).replace("\r\n", "\n\n"), &[], "right").contains("taken for the body"));
    assert!(matches!(Capture::read(b"POST /\nhost: a\nwords\n\n", &[]), Err(CaptureError::Line(3))));
}
