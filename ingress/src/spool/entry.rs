//! A spooled raw record: a version byte, then its key, headers and body in postcard encoding.

use hookfold_schemas::Delivery;

const VERSION: u8 = 1;

type Entry<'a> = (&'a str, Vec<(&'a str, &'a [u8])>, &'a [u8]);

pub(super) fn encode(key: &str, delivery: &Delivery) -> Vec<u8> {
    let mut headers = Vec::new();
    delivery.write_headers(|name, value| headers.push((name.to_owned(), value.to_owned())));
    postcard::to_extend(&(key, headers, delivery.body), vec![VERSION]).expect("an entry is plain data")
}

pub(super) fn decode(bytes: &[u8]) -> Option<(&str, Delivery<'_>)> {
    let (key, headers, body): Entry = postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok()?;
    Some((key, Delivery::read(headers, body).ok()?))
}

#[cfg(test)]
mod tests {
    use hookfold_schemas::Timestamp;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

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
