//! The unit in which a provider writes amounts.

use std::collections::BTreeMap;

use hookfold_schemas::Amount;

use crate::json::split::Problem;
use crate::json::{Field, numbers};

/// The currencies to which ISO 4217 gives other than two decimal places.
const ISO_EXPONENTS: [(u8, &[&str]); 3] = [
    (
        0,
        &[
            "BIF", "CLP", "DJF", "GNF", "ISK", "JPY", "KMF", "KRW", "PYG", "RWF", "UGX", "UYI", "VND", "VUV",
            "XAF", "XOF", "XPF",
        ],
    ),
    (3, &["BHD", "IQD", "JOD", "KWD", "LYD", "OMR", "TND"]),
    (4, &["CLF", "UYW"]),
];

#[derive(Clone, Default)]
pub(crate) struct Units {
    pub are_minor: bool,
    /// The decimal places of every currency that `exponents` does not name.
    pub exponent: Option<u8>,
    pub exponents: BTreeMap<String, u8>,
}

impl Units {
    /// Returns the amount, and also the number of minor units if the provider sends those.
    pub(crate) fn read(&self, field: &Field, currency: &str) -> Result<(Amount, Option<i64>), Problem> {
        if !self.are_minor {
            return Ok((numbers::amount(field)?, None));
        }
        let minor = numbers::minor_units(field, "minor units")?;
        let amount = match self.exponent_of(currency) {
            2 => Amount::from_hundredths(minor),
            exponent => format!("{minor}e-{exponent}").parse().expect("19 digits and 18 places both fit"),
        };
        Ok((amount, Some(minor)))
    }

    fn exponent_of(&self, currency: &str) -> u8 {
        let by_iso = || ISO_EXPONENTS.iter().find(|(_, codes)| codes.contains(&currency)).map(|(it, _)| *it);
        self.exponents.get(currency).copied().or(self.exponent).or_else(by_iso).unwrap_or(2)
    }
}
