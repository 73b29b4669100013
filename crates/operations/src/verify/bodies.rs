//! Lists the bodies that a capture may have had before it was saved. The signature then shows which one was sent.

use super::capture::{Capture, first_line};
use crate::text::decode::decode_saved_text;

pub(super) struct Candidate {
    pub bytes: Vec<u8>,
    /// How this differs from the file, worded to follow "the body". It is `None` if they are the same.
    pub change: Option<&'static str>,
    /// Whether the request's own framing shows that these are the bytes that were sent.
    pub is_as_sent: bool,
}

impl Candidate {
    fn as_sent(bytes: &[u8], change: Option<&'static str>) -> Self {
        Self { bytes: bytes.to_vec(), change, is_as_sent: true }
    }
}

/// Returns the candidates, with the likeliest first.
pub(super) fn candidates(capture: &Capture) -> Vec<Candidate> {
    let mut found = Vec::new();
    let unsaved = with_other_line_endings(&capture.body).map(|(change, bytes)| (Some(change), bytes));
    for (change, bytes) in std::iter::once((None, capture.body.clone())).chain(unsaved) {
        let framed = match capture.content_length() {
            _ if capture.is_chunked() => dechunk(&bytes),
            // What follows is the editor's last newline, or the next request.
            Some(length) => bytes.get(..length).map(<[u8]>::to_vec),
            None => capture.has_bare_cr.then_some(bytes),
        };
        found.extend(framed.map(|bytes| Candidate::as_sent(&bytes, change)));
    }
    // Some tools show a body inflated or unchunked, under the headers that it came with.
    found.push(Candidate::as_sent(&capture.body, None));

    let body = capture.is_chunked().then(|| dechunk(&capture.body)).flatten();
    for (change, bytes) in repairs(body.as_deref().unwrap_or(&capture.body)) {
        let is_as_sent = capture.content_length() == Some(bytes.len());
        found.push(Candidate { bytes, change: Some(change), is_as_sent });
    }
    found
}

/// Says how the body disagrees with its own framing, whichever line endings it had. A wrong signature then proves
/// nothing about the secret.
pub(super) fn broken_framing(capture: &Capture) -> Option<String> {
    let body = &capture.body;
    let mut forms =
        std::iter::once(body.clone()).chain(with_other_line_endings(body).map(|(_, bytes)| bytes));
    if capture.is_head_cut {
        Some("the capture ends among its headers, and has no body".to_owned())
    } else if let Some(length) = capture.content_length() {
        let ends_there = |bytes: Vec<u8>| match bytes.get(length..) {
            Some([] | [b'\r' | b'\n', ..]) => true,
            Some(rest) => rest.trim_ascii().is_empty() || rest.starts_with(b"POST "),
            None => false,
        };
        let problem = format!("the body has {} bytes, and Content-Length says {length}", body.len());
        // Longer line endings can make up for a few missing bytes by chance.
        let is_cut = body.len() < length && is_unfinished_json(body);
        (is_cut || !forms.any(ends_there)).then_some(problem)
    } else if capture.is_chunked() && !body.trim_ascii().starts_with(b"{") {
        forms.all(|bytes| dechunk(&bytes).is_none()).then(|| "the body's chunks are not whole".to_owned())
    } else {
        None
    }
}

pub(super) fn is_unfinished_json(body: &[u8]) -> bool {
    let body = body.trim_ascii();
    body.starts_with(b"{") && !body.ends_with(b"}")
}

fn with_other_line_endings(body: &[u8]) -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    let changes: [(_, &[u8]); 2] = [("with LF for CRLF or CR", b"\n"), ("with CRLF for LF or CR", b"\r\n")];
    let changed = changes.into_iter().map(move |(change, ending)| {
        let mut bytes = Vec::new();
        let mut rest = body;
        while let Some(line) = first_line(rest) {
            bytes.extend([line.text, ending].concat());
            rest = line.after;
        }
        bytes.extend(rest);
        (change, bytes)
    });
    changed.filter(move |(_, bytes)| bytes != body)
}

/// Returns the body with each common change by an editor, a shell or a proxy undone.
fn repairs(body: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
    let mut found = vec![
        ("without the white space at its ends", body.trim_ascii().to_vec()),
        ("with a newline at its end", [body.trim_ascii_end(), b"\n"].concat()),
        ("with CRLF at its end", [body.trim_ascii_end(), b"\r\n"].concat()),
        ("with a byte-order mark", ["\u{feff}".as_bytes(), body].concat()),
    ];
    let text = decode_saved_text(body);
    let decoded = match body {
        [0xef, ..] => "without its byte-order mark",
        _ => "as UTF-8, and not UTF-16",
    };
    let is_decoded = *text != *body;
    let others = with_other_line_endings(&text)
        .map(|(change, bytes)| (if is_decoded { decoded } else { change }, bytes));
    for (change, bytes) in others.chain(is_decoded.then(|| (decoded, text.to_vec()))) {
        found.push((change, bytes.trim_ascii().to_vec()));
        found.push((change, bytes));
    }
    let lines: Vec<_> = text.trim_ascii().split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end).collect();
    found.push(("without the white space at its lines' ends", lines.join(&b'\n')));
    found.extend(dechunk(&text).map(|bytes| ("without its chunked framing", bytes)));
    found.push(("without the white space in its JSON", compact(&text)));
    found
}

/// `None` unless the chunks are whole, up to the empty one that ends them.
fn dechunk(mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let (size, after) = first_line(rest).map_or((rest, &[][..]), |line| (line.text, line.after));
        let size = str::from_utf8(size).ok()?.split(';').next()?.trim();
        let (chunk, after) = after.split_at_checked(usize::from_str_radix(size, 16).ok()?)?;
        if chunk.is_empty() {
            return Some(body);
        }
        body.extend(chunk);
        rest = first_line(after).filter(|line| line.text.trim_ascii().is_empty())?.after;
    }
}

/// JSON as it was before a viewer indented it.
fn compact(json: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    let mut is_in_string = false;
    let mut is_escaped = false;
    for &byte in json {
        if is_in_string || !byte.is_ascii_whitespace() {
            kept.push(byte);
        }
        is_in_string ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
    }
    kept
}
