//! Splits a captured request into its headers and its body, however it was saved.

use crate::text::decode::decode_saved_text;

/// A title, a code fence or blank lines may stand above the request.
const MAX_LINES_ABOVE: usize = 20;

#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    #[error("write a header as \"Name: value\"")]
    GivenHeader,
    #[error(
        "line {0} of the capture is not a header; write \"Name: value\", and leave a blank line before the body"
    )]
    Line(usize),
}

/// A request as someone saved it: a whole one, its headers and body, or only its body.
#[derive(Default)]
pub struct Capture {
    headers: Vec<(String, String)>,
    pub(super) body: Vec<u8>,
    /// The file ends among the headers.
    pub(super) is_head_cut: bool,
    /// No real request ends its lines with a bare CR, so whatever saved this one changed its line endings.
    pub(super) has_bare_cr: bool,
}

impl Capture {
    /// `given` holds further headers, each as `Name: value`.
    pub fn read(file: &[u8], given: &[String]) -> Result<Self, CaptureError> {
        let headers = given.iter().map(|line| header(line.as_bytes()).ok_or(CaptureError::GivenHeader));
        let mut capture = Self { headers: headers.collect::<Result<_, _>>()?, ..Self::default() };
        let text = decode_saved_text(file);
        match find_headers(&text, given.is_empty()) {
            Some((lines_above, rest)) => capture.read_message(rest, lines_above)?,
            // A body alone may have been signed with its byte order mark.
            None => capture.body = file.to_vec(),
        }
        Ok(capture)
    }

    /// A request as the ingress took it, which no editor has touched.
    pub(crate) fn exact(headers: &[(&str, &[u8])], body: &[u8]) -> Self {
        let owned =
            |(name, value): &(&str, &[u8])| (name.to_string(), String::from_utf8_lossy(value).into_owned());
        Self { headers: headers.iter().map(owned).collect(), body: body.to_vec(), ..Self::default() }
    }

    fn read_message(&mut self, mut rest: &[u8], mut number: usize) -> Result<(), CaptureError> {
        // The body's brace ends the head too, for when the blank line was lost.
        while !rest.starts_with(b"{") {
            let Some(Line { text, ending, after }) = first_line(rest) else {
                self.headers.extend(header(rest));
                self.is_head_cut = true;
                return Ok(());
            };
            rest = after;
            number += 1;
            self.has_bare_cr |= ending == b"\r";
            let trimmed = String::from_utf8_lossy(text).trim().to_owned();
            match (header(text), self.headers.last_mut()) {
                _ if trimmed.is_empty() => break,
                (Some(header), _) => self.headers.push(header),
                (None, Some((_, folded))) if text[0].is_ascii_whitespace() => *folded += &trimmed,
                (None, _) => return Err(CaptureError::Line(number)),
            }
        }
        self.body = rest.to_vec();
        Ok(())
    }

    /// Repeated headers are joined with commas. The result is empty if the header is missing.
    pub(super) fn header(&self, name: &str) -> String {
        let values = self.headers.iter().filter(|(found, _)| found == name);
        values.map(|(_, value)| value.as_str()).collect::<Vec<_>>().join(",")
    }

    pub(super) fn is_empty(&self) -> bool {
        self.headers.is_empty() && self.body.is_empty()
    }

    pub(super) fn is_chunked(&self) -> bool {
        self.header("transfer-encoding").to_ascii_lowercase().contains("chunked")
    }

    pub(super) fn content_length(&self) -> Option<usize> {
        self.header("content-length").parse().ok().filter(|_| !self.is_chunked())
    }
}

/// The number of lines above the first header, and the text from there on. `None` if the text is only a body.
fn find_headers(text: &[u8], may_lack_request_line: bool) -> Option<(usize, &[u8])> {
    let mut rest = text;
    let mut first_header = None;
    for above in 0..MAX_LINES_ABOVE {
        let Some(line) = first_line(rest) else { break };
        let words = String::from_utf8_lossy(line.text).to_ascii_uppercase();
        let words = words.trim_start_matches(|c: char| !c.is_ascii_graphic());
        if words.split_whitespace().next() == Some("POST") {
            return Some((above + 1, line.after));
        } else if words.starts_with(['{', '[']) {
            break;
        } else if may_lack_request_line && header(line.text).is_some() {
            first_header.get_or_insert((above, rest));
        }
        rest = line.after;
    }
    first_header
}

/// Parses one header, and puts its name in lower case. HTTP/2's pseudo-headers, such as `:path`, are accepted too.
fn header(line: &[u8]) -> Option<(String, String)> {
    let line = String::from_utf8_lossy(line);
    let (name, value) = line.trim().trim_start_matches(':').split_once(':')?;
    let is_token = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
    let name = name.trim();
    (!name.is_empty() && name.chars().all(is_token))
        .then(|| (name.to_ascii_lowercase(), value.trim().to_owned()))
}

pub(super) struct Line<'a> {
    pub text: &'a [u8],
    pub ending: &'a [u8],
    pub after: &'a [u8],
}

/// `None` if no line ends here. CR CR LF is what CRLF becomes when a Windows program saves it as text.
pub(super) fn first_line(bytes: &[u8]) -> Option<Line<'_>> {
    let (text, rest) = bytes.split_at(bytes.iter().position(|byte| matches!(byte, b'\r' | b'\n'))?);
    let endings: [&[u8]; 4] = [b"\r\r\n", b"\r\n", b"\r", b"\n"];
    endings.into_iter().find_map(|ending| Some(Line { text, ending, after: rest.strip_prefix(ending)? }))
}
