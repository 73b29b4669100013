//! `hookfold state`: one user or order now.

use anyhow::{Result, bail};
use hookfold_operations::{Fetcher, State, leaves, state};

use super::{KeyArgs, blame_unknown_source, connect, console, source_of};
use crate::config::Config;
use crate::output;

pub(crate) fn run(args: &KeyArgs) -> Result<()> {
    let config = args.common.config.load_or_dev()?;
    let Some(state) = look_up(&config, &args.key)? else {
        let finding = format!("{} has no state", args.key);
        blame_unknown_source(&config, source_of(&args.key), &finding)?;
        bail!("{finding}; `hookfold history` shows whether anything was delivered for it")
    };
    if args.common.json {
        return Ok(output::json(&state)?);
    }
    output::line(format!("{}  {}", args.key, state.summary()))?;
    let rows =
        leaves(serde_json::to_value(&state)?).into_iter().map(|(path, value)| [format!("  {path}"), value]);
    Ok(output::table(rows)?)
}

fn look_up(config: &Config, key: &str) -> Result<Option<State>> {
    let (entity, cluster) =
        (console::entity(config, key, |entity| !entity.revisions.is_empty()), connect(config)?);
    if let Some(entity) = entity {
        let Some(latest) = entity.revisions.last() else { return Ok(None) };
        if let Some(state) = Fetcher::new(&cluster)?.state(key, latest)? {
            return Ok(Some(state));
        }
        console::scan_instead::<()>("Kafka no longer has the revision that the console knows of");
    }
    Ok(state(&cluster, key, &mut output::progress())?)
}
