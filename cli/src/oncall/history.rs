//! `hookfold history`: each delivery for one key, and what became of it.

use anyhow::{Result, ensure};
use hookfold_operations::{Step, history};

use super::{KeyArgs, connect};
use crate::output;

pub(crate) fn run(args: &KeyArgs) -> Result<()> {
    let config = args.common.config.load_or_dev()?;
    let steps = history(&connect(&config)?, &args.key, &mut output::progress())?;
    ensure!(
        !steps.is_empty(),
        "nothing was delivered for {}. Check the source's name, `hookfold dead-letters list` for bodies with no \
         readable id, and the ingress's metrics for refusals and spooled webhooks",
        args.key
    );
    if args.common.json {
        return Ok(steps.iter().try_for_each(output::json)?);
    }
    let row = |step: &Step| {
        [
            step.received_at.map(|time| time.to_string()).unwrap_or_default(),
            step.raw.to_string(),
            step.describe(),
        ]
    };
    let heading = ["RECEIVED", "RAW", "WHAT BECAME OF IT"].map(str::to_owned);
    Ok(output::table(std::iter::once(heading).chain(steps.iter().map(row)))?)
}
