//! `[ingress.quarantine]`, whose age cap is tied to the deduplication window.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use hookfold_ingress::QuarantineSettings;
use serde::Deserialize;

const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct QuarantineSection {
    dir: PathBuf,
    max_size: Option<ByteSize>,
    #[serde(default, with = "humantime_serde")]
    max_age: Option<Duration>,
}

/// A request may be released during half of the window. The other half allows for a delivery of the same event that
/// was accepted before this request was refused.
fn release_within(window: Duration) -> Duration {
    window / 2
}

impl QuarantineSection {
    pub(super) fn validate(&self, window: Duration) -> Result<()> {
        ensure!(!self.dir.as_os_str().is_empty(), "ingress.quarantine.dir: name a folder");
        ensure!(
            self.max_size.is_none_or(|size| (ByteSize::kib(4)..=ByteSize::gib(4)).contains(&size)),
            "ingress.quarantine.max_size: write from \"4 KiB\" to \"4 GiB\", with the unit"
        );
        ensure!(
            self.max_age.is_none_or(|age| !age.is_zero() && age <= release_within(window)),
            "ingress.quarantine.max_age: must be above 0 and at most {}, half of processor.window, \
             or a released webhook and its provider's retry could both count",
            humantime::format_duration(release_within(window))
        );
        Ok(())
    }

    pub(super) fn settings(&self, base: &Path, window: Duration) -> QuarantineSettings {
        QuarantineSettings {
            dir: base.join(&self.dir),
            max_bytes: self.max_size.unwrap_or(ByteSize::mib(64)).as_u64(),
            max_age: self.max_age.unwrap_or(WEEK.min(window / 4)),
            release_within: release_within(window),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(24 * 3600);

    fn section(keys: &str) -> QuarantineSection {
        toml::from_str(&format!("dir = 'q'\n{keys}")).unwrap()
    }

    #[test]
    fn no_age_cap_lets_a_request_outlive_half_the_window() {
        for (window, max_age) in [(30 * DAY, WEEK), (4 * DAY, DAY)] {
            let settings = section("").settings(Path::new(""), window);
            assert_eq!((settings.max_age, settings.release_within), (max_age, window / 2));
        }
        assert!(section("max_age = '15d'\nmax_size = '4 GiB'").validate(30 * DAY).is_ok());
        for (keys, expected) in [
            ("max_age = '16d'", "at most 15days, half of processor.window"),
            ("max_age = '0s'", "max_age: must be above 0"),
            ("max_size = 64", "max_size: write from"),
            ("max_size = '5 GiB'", "max_size: write from"),
        ] {
            let message = section(keys).validate(30 * DAY).unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }
}
