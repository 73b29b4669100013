//! `hookfold history`: each delivery for one key, and what became of it.

use anyhow::{Result, bail};
use hookfold_operations::{Fetcher, Step, history};

use super::{KeyArgs, blame_unknown_source, connect, console, source_of};
use crate::config::Config;
use crate::output;

pub(crate) fn run(args: &KeyArgs) -> Result<()> {
    let config = args.common.config.load_or_dev()?;
    let steps = match from_console(&config, &args.key)? {
        Some(steps) => steps,
        None => history(&connect(&config)?, &args.key, &mut output::progress())?,
    };
    if steps.is_empty() {
        let finding = format!("nothing was delivered for {}", args.key);
        blame_unknown_source(&config, source_of(&args.key), &finding)?;
        bail!(
            "{finding}. Check the source's name, `hookfold dead-letters list` for bodies with no readable id, \
             and the ingress's metrics for refusals and spooled webhooks"
        );
    }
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

fn from_console(config: &Config, key: &str) -> Result<Option<Vec<Step>>> {
    let Some(mut entity) = console::entity(config, key, |entity| !entity.history.is_empty()) else {
        return Ok(None);
    };
    if !entity.is_whole {
        return Ok(console::scan_instead("The console may lack this key's older deliveries"));
    }
    let is_user = entity.revisions.iter().any(|revision| revision.status.is_none());
    if is_user
        && let Err(error) =
            Fetcher::new(&connect(config)?)?.complete(key, &mut entity.history, &entity.revisions)
    {
        return Ok(console::scan_instead(&format!("A revision could not be fetched ({error})")));
    }
    Ok(Some(entity.history))
}
