//! A spooled raw record: a version byte, then its key, headers and body in postcard encoding, then a checksum.
//!
//! The first release wrote no checksum and ignores one, so each release reads the other's entries.

use hookfold_providers::is_source_name;
use hookfold_schemas::Delivery;

const VERSION: u8 = 1;

type Entry<'a> = (&'a str, Vec<(&'a str, &'a [u8])>, &'a [u8]);

pub(super) fn encode(key: &str, delivery: &Delivery) -> Vec<u8> {
    let mut headers = Vec::new();
    delivery.write_headers(|name, value| headers.push((name.to_owned(), value.to_owned())));
    let mut bytes =
        postcard::to_extend(&(key, headers, delivery.body), vec![VERSION]).expect("an entry is plain data");
    bytes.extend(checksum(&bytes));
    bytes
}

pub(super) fn decode(bytes: &[u8]) -> Option<(&str, Delivery<'_>)> {
    let ((key, headers, body), rest): (Entry, _) =
        postcard::take_from_bytes(bytes.strip_prefix(&[VERSION])?).ok()?;
    if !rest.is_empty() && rest != checksum(&bytes[..bytes.len() - rest.len()]) {
        return None;
    }
    Some((key, Delivery::read(headers, body).ok()?))
}

/// Returns the key of an entry that cannot be decoded, unless the key itself looks damaged.
pub(super) fn likely_key(bytes: &[u8]) -> Option<&str> {
    let key: &str = postcard::from_bytes(bytes.get(1..)?).ok()?;
    // A damaged length would run on into the body, which must stay out of the log.
    let (source, id) = key.split_once(':')?;
    (is_source_name(source) && id.len() <= 256 && !id.contains(char::is_control)).then_some(key)
}

/// A marker byte and a CRC-32. One flipped bit cannot add five to the body's length, so the checksum can never be
/// mistaken for the end of the body.
fn checksum(bytes: &[u8]) -> [u8; 5] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    let [a, b, c, d] = crc.sum().to_be_bytes();
    [b'c', a, b, c, d]
}

#[cfg(test)]
mod tests {
    use hookfold_schemas::Timestamp;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SAMPLE: &[u8] = b"\x01\x06shop:a\x04\x06format\x011\x06source\x04shop\x08provider\x05divit\
        \x0breceived_at\x010\x02{}c9\x80\x1f\xcf";

    #[test]
    fn the_sample_opens_with_or_without_its_checksum_and_any_flipped_bit_is_noticed() {
        let delivery = Delivery { source: "shop", provider: "divit", body: b"{}", ..Delivery::default() };
        assert_eq!(encode("shop:a", &delivery).escape_ascii().to_string(), SAMPLE.escape_ascii().to_string());
        for bytes in [SAMPLE, &SAMPLE[..SAMPLE.len() - 5]] {
            assert_eq!(decode(bytes), Some(("shop:a", delivery.clone())));
        }
        for bit in 0..SAMPLE.len() * 8 {
            let mut damaged = SAMPLE.to_vec();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(decode(&damaged), None, "bit {bit}");
            assert!(bit < 64 || likely_key(&damaged) == Some("shop:a"));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn an_entry_reads_back_and_damage_never_panics(
            key: String, body: Vec<u8>, header: Vec<u8>, time: i64, damage: Vec<(prop::sample::Index, u8)>,
        ) {
            let delivery = Delivery {
                source: "shop",
                provider: "divit",
                received_at: Timestamp(time),
                headers: vec![("x-divit-signature", &header)],
                body: &body,
                ..Delivery::default()
            };
            let mut bytes = encode(&key, &delivery);
            prop_assert_eq!(decode(&bytes), Some((key.as_str(), delivery)));
            prop_assert_eq!(decode(&bytes[..bytes.len() - 1]), None);
            for (place, byte) in damage {
                *place.get_mut(&mut bytes) = byte;
                decode(&bytes);
            }
        }
    }
}
