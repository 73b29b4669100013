//! Runs the target that `FUZZ_TARGET` names under libFuzzer. Use `fuzz/run`.

#![no_main]

use std::sync::LazyLock;

use hookfold_fuzz::Target;

static TARGET: LazyLock<&Target> = LazyLock::new(Target::from_environment);

libfuzzer_sys::fuzz_target!(init: TARGET.write_seeds(), |input: &[u8]| (TARGET.check)(input));
