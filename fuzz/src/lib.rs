//! What must hold of hookfold's parsers for any bytes at all. Each target panics if it does not.
//!
//! `fuzz/run` searches for such bytes with libFuzzer. The test here runs each target on its seeds, and on what
//! earlier searches found.

mod bodies;
mod dates;
mod definitions;
mod json;
mod numbers;
mod reading;
mod signatures;
mod stored;

use std::path::PathBuf;

pub struct Target {
    name: &'static str,
    pub check: fn(&[u8]),
    /// Inputs from which the search starts.
    seeds: fn() -> Vec<Vec<u8>>,
}

const TARGETS: [Target; 7] = [
    Target { name: "json", check: json::check, seeds: json::seeds },
    Target { name: "numbers", check: numbers::check, seeds: numbers::seeds },
    Target { name: "dates", check: dates::check, seeds: dates::seeds },
    Target { name: "bodies", check: bodies::check, seeds: bodies::seeds },
    Target { name: "signatures", check: signatures::check, seeds: signatures::seeds },
    Target { name: "definitions", check: definitions::check, seeds: definitions::seeds },
    Target { name: "stored", check: stored::check, seeds: stored::seeds },
];

impl Target {
    fn named(name: &str) -> &'static Self {
        let found = TARGETS.iter().find(|target| target.name == name);
        found.unwrap_or_else(|| panic!("{name:?} is not one of {:?}", TARGETS.map(|target| target.name)))
    }

    pub fn from_environment() -> &'static Self {
        Self::named(&std::env::var("FUZZ_TARGET").expect("`fuzz/run` sets FUZZ_TARGET"))
    }

    pub fn write_seeds(&self) {
        let corpus = PathBuf::from(std::env::var_os("FUZZ_CORPUS").expect("`fuzz/run` sets FUZZ_CORPUS"));
        for (number, seed) in (self.seeds)().iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus can be written");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reading::{files_in, repository};

    #[test]
    fn each_target_is_in_the_script_and_holds_for_its_seeds() {
        let script = std::fs::read_to_string(repository().join("fuzz/run")).unwrap();
        assert!(script.contains(&TARGETS.map(|target| target.name).join(" ")));
        for Target { name, check, seeds } in TARGETS {
            assert!(!seeds().is_empty(), "{name} has no seeds");
            seeds().iter().for_each(|seed| check(seed));
        }
    }

    /// A finding's name begins with its target's.
    #[test]
    fn what_was_found_stays_mended() {
        for file in files_in("fuzz/findings") {
            println!("{}", file.display());
            let name = file.file_name().unwrap().to_str().unwrap();
            (Target::named(name.split('-').next().unwrap()).check)(&std::fs::read(&file).unwrap());
        }
    }
}
