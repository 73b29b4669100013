//! Amounts are exact, or refused.

use hookfold_schemas::{Amount, AmountError};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const LARGEST: &str = "99999999999999999999.999999999999999999";

fn read(text: &str) -> Result<String, AmountError> {
    text.parse::<Amount>().map(|amount| amount.to_string())
}

#[test]
fn every_digit_is_kept() {
    for (text, expected) in [
        ("1.000000000000000001", "1.000000000000000001"),
        ("082.500", "82.5"),
        ("1e-18", "0.000000000000000001"),
        ("12.5E+2", "1250"),
        ("-0.0", "0"),
        ("0e100", "0"),
        ("1.0000000000000000000000", "1"),
        (LARGEST, LARGEST),
    ] {
        assert_eq!(read(text).as_deref(), Ok(expected), "{text}");
    }
}

#[test]
fn what_does_not_fit_is_refused_rather_than_rounded() {
    for (text, expected) in [
        ("0.0000000000000000001", AmountError::TooPrecise),
        ("1e20", AmountError::TooLarge),
        ("1e101", AmountError::Exponent),
        ("1e99999999999999999999", AmountError::Exponent),
        (&"1".repeat(101), AmountError::TooLong),
    ] {
        assert_eq!(read(text), Err(expected), "{text}");
    }
    for text in ["", "-", ".5", "5.", "1,5", "1,000.00", "1e", "NaN", "0x10", "１", "--1"] {
        assert_eq!(read(text), Err(AmountError::NotANumber), "{text}");
    }
    assert_eq!(LARGEST.parse::<Amount>().unwrap().checked_add("1e-18".parse().unwrap()), None);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(2000) })]

    #[test]
    fn moving_the_point_and_the_exponent_together_changes_nothing(
        text in "-?[1-9][0-9]{0,19}\\.[0-9]{0,17}[1-9]",
    ) {
        prop_assert_eq!(read(&text), Ok(text.clone()));
        let (whole, fraction) = text.split_once('.').unwrap();
        prop_assert_eq!(read(&format!("{whole}{fraction}e-{}", fraction.len())), Ok(text.clone()));
    }

    #[test]
    fn whatever_is_accepted_reads_back(text in "[-+]?[0-9]{0,40}[.eé]?[0-9]{0,40}([eE][-+]?[0-9]{1,3})?") {
        if let Ok(written) = read(&text) {
            prop_assert_eq!(written.parse::<Amount>(), text.parse());
        }
    }
}
