//! A key or reference as the index holds it: a digest, which is one word to FTS5 whatever the text was.

use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Term(u64);

impl Term {
    pub(super) fn of(text: &str) -> Self {
        Self(xxh3_64(text.as_bytes()))
    }

    pub(super) fn write(self, words: &mut String) {
        let mut digits = [0; 16];
        hex::encode_to_slice(self.0.to_be_bytes(), &mut digits).expect("two digits a byte");
        words.push_str(str::from_utf8(&digits).expect("digits are text"));
        words.push(' ');
    }

    pub(super) fn word(self) -> String {
        let mut word = String::new();
        self.write(&mut word);
        word
    }
}
