//! A quarantined request's bytes are a version byte, then its time of receipt, headers and body in postcard encoding,
//! and then a CRC-32.

use hookfold_providers::{SignatureFault, Source, Verified};
use hookfold_schemas::Timestamp;

const VERSION: u8 = 1;

/// A refused request, with all that is needed to verify it again. Nothing in it can be trusted until then.
#[derive(Debug, Clone, PartialEq)]
pub struct RefusedRequest<'a> {
    pub received_at: Timestamp,
    /// The names are in lower case.
    pub headers: Vec<(&'a str, &'a [u8])>,
    /// Inflated, if it came compressed.
    pub body: &'a [u8],
}

impl<'a> RefusedRequest<'a> {
    /// Verifies the request as of its time of receipt, so that the wait does not make a signed time stale.
    pub fn verify(&self, source: &'a Source) -> Result<Verified<'a>, SignatureFault> {
        let header =
            |name: &str| self.headers.iter().find(|(held, _)| *held == name).map(|(_, value)| *value);
        source.verify(header, self.body, self.received_at)
    }

    /// `None` if the bytes are damaged, or of a later format.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (content, _) = bytes.split_last_chunk().filter(|(content, sum)| **sum == checksum(content))?;
        let (time, headers, body) = postcard::from_bytes(content.strip_prefix(&[VERSION])?).ok()?;
        Some(Self { received_at: Timestamp(time), headers, body })
    }

    pub fn encode(&self) -> Vec<u8> {
        // A slice is written byte by byte, so the body is appended by hand after its length.
        let head = (self.received_at.0, &self.headers, self.body.len());
        let mut bytes = postcard::to_extend(&head, vec![VERSION]).expect("a request is plain data");
        bytes.reserve_exact(self.body.len() + 4);
        bytes.extend_from_slice(self.body);
        bytes.extend(checksum(&bytes));
        bytes
    }

    /// An upper bound on the size that `encode` gives, without the cost of encoding.
    pub fn size(&self) -> u64 {
        let headers: usize = self.headers.iter().map(|(name, value)| name.len() + value.len() + 8).sum();
        (32 + headers + self.body.len()) as u64
    }
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_be_bytes()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SAMPLE: &[u8] = b"\x01\x22\x01\x05x-sig\x02ab\x02{}\x28\x80\x7e\x7e";

    #[test]
    fn the_sample_of_format_1_opens_and_any_flipped_bit_or_cut_is_noticed() {
        let request =
            RefusedRequest { received_at: Timestamp(17), headers: vec![("x-sig", b"ab")], body: b"{}" };
        assert_eq!(request.encode().escape_ascii().to_string(), SAMPLE.escape_ascii().to_string());
        assert_eq!(RefusedRequest::decode(SAMPLE), Some(request));
        for bit in 0..SAMPLE.len() * 8 {
            let mut damaged = SAMPLE.to_vec();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(RefusedRequest::decode(&damaged), None, "bit {bit}");
            assert_eq!(RefusedRequest::decode(&SAMPLE[..bit / 8]), None);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_request_reads_back_and_is_no_larger_than_it_said(
            time: i64, name: String, values in prop::collection::vec(any::<Vec<u8>>(), 0..4),
            body in prop::collection::vec(any::<u8>(), 0..400),
        ) {
            let headers = values.iter().map(|value| (name.as_str(), value.as_slice())).collect();
            let request = RefusedRequest { received_at: Timestamp(time), headers, body: &body };
            let bytes = request.encode();
            prop_assert!(bytes.len() as u64 <= request.size());
            prop_assert_eq!(RefusedRequest::decode(&bytes), Some(request));
        }
    }
}
