//! Finds the position of every value of a body in one pass, so that splitting a nested object reads no text twice.
//!
//! This is only a fast path. A body that is broken, very large or unusual gets no outline, and `split` handles it.

use std::borrow::Cow;
use std::ops::Range;

use super::split::{self, MAX_DEPTH, Members, Problem};

/// Bounds the memory that a body of tiny values can take.
const MAX_VALUES: usize = 4096;

/// The position of one value. The spans of the values inside it follow it directly.
pub(super) struct Span {
    /// The value's key, without its quotes. It is empty unless the value is a member of an object.
    key: Range<usize>,
    value: Range<usize>,
    /// The index of the first span that is not inside this one.
    next: usize,
}

/// A text with the spans of its values.
#[derive(Clone, Copy, Default)]
pub(super) struct Outline<'a> {
    pub text: &'a str,
    pub spans: &'a [Span],
}

impl<'a> Outline<'a> {
    /// Gives the same result as `split::object`.
    pub(super) fn object(self, raw: &'a str) -> Result<Members<'a>, Problem> {
        let Some(members) = self.members(raw, '{') else { return split::object(raw) };
        let mut fields = Vec::with_capacity(members.size_hint().1.unwrap_or_default());
        let key = |span: &Span| Cow::Borrowed(&self.text.as_bytes()[span.key.clone()]);
        fields.extend(members.map(|span| (key(span), &self.text[span.value.clone()])));
        Ok(fields)
    }

    /// Gives the same result as `split::array`.
    pub(super) fn array(self, raw: &'a str) -> Result<Vec<&'a str>, Problem> {
        let Some(members) = self.members(raw, '[') else { return split::array(raw) };
        Ok(members.map(|span| &self.text[span.value.clone()]).collect())
    }

    /// `None` unless `raw` is one of the text's own values, and begins with `opening`.
    fn members(self, raw: &str, opening: char) -> Option<impl Iterator<Item = &'a Span>> {
        let start = raw.as_ptr().addr().checked_sub(self.text.as_ptr().addr())?;
        let index = self.spans.binary_search_by_key(&start, |span| span.value.start).ok()?;
        let Span { value, next: end, .. } = &self.spans[index];
        let inside = &self.spans[..*end];
        let members = std::iter::successors(inside.get(index + 1), |span| inside.get(span.next));
        (value.len() == raw.len() && raw.starts_with(opening)).then_some(members.take(end - index))
    }
}

/// Returns no spans unless `text` is valid JSON, is within the limits on depth and size, and has no escape in a key.
pub(super) fn spans_of(text: &str) -> Vec<Span> {
    let mut scanner = Scanner { bytes: text.as_bytes(), at: 0, spans: Vec::with_capacity(64) };
    let is_whole = scanner.value(0..0, 0).is_some() && scanner.at == text.len();
    if is_whole { scanner.spans } else { Vec::new() }
}

/// Each method reads one thing at `at`, or gives up with `None`.
struct Scanner<'a> {
    bytes: &'a [u8],
    at: usize,
    spans: Vec<Span>,
}

impl Scanner<'_> {
    fn value(&mut self, key: Range<usize>, depth: usize) -> Option<()> {
        let first = self.next_token()?;
        let index = self.spans.len();
        let start = self.at;
        if index == MAX_VALUES {
            return None;
        }
        self.spans.push(Span { key, value: start..start, next: 0 });
        match first {
            b'"' => self.string()?,
            b'{' if depth < MAX_DEPTH => self.members(b'}', depth + 1)?,
            b'[' if depth < MAX_DEPTH => self.members(b']', depth + 1)?,
            b't' => self.word(b"true")?,
            b'f' => self.word(b"false")?,
            b'n' => self.word(b"null")?,
            _ => self.number()?,
        }
        (self.spans[index].value.end, self.spans[index].next) = (self.at, self.spans.len());
        Some(())
    }

    fn members(&mut self, closing: u8, depth: usize) -> Option<()> {
        self.at += 1;
        let mut has_more = self.next_token()? != closing;
        while has_more {
            let key = if closing == b'}' { self.key()? } else { 0..0 };
            self.value(key, depth)?;
            self.next_token()?;
            has_more = self.word(b",").is_some();
        }
        self.word(&[closing])
    }

    /// Reads a key and the colon after it.
    fn key(&mut self) -> Option<Range<usize>> {
        self.next_token()?;
        self.word(b"\"")?;
        let start = self.at;
        self.plain_characters();
        let key = start..self.at;
        self.word(b"\"")?;
        self.next_token()?;
        self.word(b":").map(|()| key)
    }

    fn string(&mut self) -> Option<()> {
        self.at += 1;
        loop {
            self.plain_characters();
            self.at += match &self.bytes[self.at..] {
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', rest @ ..] if rest.get(..4)?.iter().all(u8::is_ascii_hexdigit) => 6,
                _ => return self.word(b"\""),
            };
        }
    }

    /// Passes over all but quotes, backslashes and control characters.
    fn plain_characters(&mut self) {
        const ONES: u64 = u64::MAX / 255;
        // This tests eight bytes at once. The lowest bit that it sets is in the first byte that is below `limit`.
        let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7);
        let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        while let Some(chunk) = self.bytes[self.at..].first_chunk() {
            let word = u64::from_le_bytes(*chunk);
            let found = equal(word, b'"') | equal(word, b'\\') | below(word, b' ');
            self.at += found.trailing_zeros() as usize / 8;
            if found != 0 {
                return;
            }
        }
        self.pass_over(|byte| !matches!(byte, b'"' | b'\\' | ..b' '));
    }

    fn number(&mut self) -> Option<()> {
        _ = self.word(b"-");
        self.word(b"0").or_else(|| self.digits())?;
        if self.word(b".").is_some() {
            self.digits()?;
        }
        if self.word(b"e").or_else(|| self.word(b"E")).is_some() {
            _ = self.word(b"+").or_else(|| self.word(b"-"));
            self.digits()?;
        }
        Some(())
    }

    fn digits(&mut self) -> Option<()> {
        let start = self.at;
        self.pass_over(|byte| byte.is_ascii_digit());
        (self.at > start).then_some(())
    }

    fn word<const N: usize>(&mut self, word: &[u8; N]) -> Option<()> {
        (self.bytes[self.at..].first_chunk() == Some(word)).then(|| self.at += N)
    }

    /// Passes over white space, and gives the byte after it.
    fn next_token(&mut self) -> Option<u8> {
        self.pass_over(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'));
        self.bytes.get(self.at).copied()
    }

    fn pass_over(&mut self, is_passed: impl Fn(u8) -> bool) {
        while self.bytes.get(self.at).is_some_and(|byte| is_passed(*byte)) {
            self.at += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BODY: &str = r#"{"a" : [1,-0.5E+3,0e1,{ },[ ]],"é":{"b":"long enough: \"\u00e9\ud83d\n","":null},"a":true,"f":false}"#;

    /// Says whether there was an outline.
    #[track_caller]
    fn assert_agrees_with_split(text: &str) -> bool {
        let spans = spans_of(text);
        let outline = Outline { text, spans: &spans };
        assert!(spans.is_empty() || split::value(text).is_ok() && split::check_depth(text).is_ok(), "{text}");
        for raw in spans.iter().map(|span| &text[span.value.clone()]) {
            assert_eq!(outline.object(raw), split::object(raw), "{text}");
            assert_eq!(outline.array(raw), split::array(raw), "{text}");
        }
        !spans.is_empty()
    }

    #[test]
    fn it_agrees_with_serde_json_after_any_one_edit() {
        assert!(assert_agrees_with_split(BODY));
        for (at, character) in BODY.char_indices() {
            let before = &BODY[..at];
            let rest = &BODY[at..];
            let after = &BODY[at + character.len_utf8()..];
            assert!(!assert_agrees_with_split(before));
            assert_agrees_with_split(&[before, after].concat());
            for other in (0..=0x80).map(char::from) {
                assert_agrees_with_split(&format!("{before}{other}{rest}"));
                assert_agrees_with_split(&format!("{before}{other}{after}"));
            }
        }
    }

    #[test]
    fn it_gives_up_past_its_limits() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        let long = |values| format!("[{}0]", "0,".repeat(values - 2));
        let texts = [nested(MAX_DEPTH), nested(MAX_DEPTH + 1), long(MAX_VALUES), long(MAX_VALUES + 1)];
        assert_eq!(texts.map(|text| assert_agrees_with_split(&text)), [true, false, true, false]);
    }
}
