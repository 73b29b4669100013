//! `hookfold history`: each delivery for one key, and what became of it.

use anyhow::{Result, bail};
use hookfold_operations::{Expiry, Fetcher, History, HistoryEntry, expiry, history};

use super::{KeyArgs, blame_unknown_source, connect, source_of, via_console};
use crate::config::Config;
use crate::output;

pub(crate) fn run(args: &KeyArgs) -> Result<()> {
    let config = args.common.config.load_or_dev()?;
    let History { entries, has_state, expiry } = match from_console(&config, &args.key)? {
        Some(history) => history,
        None => history(&connect(&config)?, &args.key, &mut output::progress())?,
    };
    let key = &args.key;
    let expired = expiry.map(|expiry| describe(&expiry));
    match (expired, entries.is_empty()) {
        (Some(expired), false) => output::notice(&format!("Older deliveries may be missing here: {expired}")),
        (None, false) => {}
        (Some(expired), true) if has_state => {
            bail!("{key} has a state, which `hookfold state` shows, but {expired}")
        }
        (expired, true) => {
            let finding = match expired {
                Some(expired) => format!("{key} has no state and no delivery, though {expired}"),
                None => format!("nothing was delivered for {key}"),
            };
            blame_unknown_source(&config, source_of(key), &finding)?;
            bail!(
                "{finding}. Check the source's name, `hookfold dead-letters list` for bodies with no readable id, \
                 and the ingress's metrics for refusals and spooled webhooks"
            );
        }
    }
    if args.common.json {
        return Ok(entries.iter().try_for_each(output::json)?);
    }
    let row = |entry: &HistoryEntry| {
        [
            entry.received_at.map(|time| time.to_string()).unwrap_or_default(),
            entry.raw.to_string(),
            entry.describe(),
        ]
    };
    let heading = ["RECEIVED", "RAW", "WHAT BECAME OF IT"].map(str::to_owned);
    Ok(output::table(std::iter::once(heading).chain(entries.iter().map(row)))?)
}

fn describe(expiry: &Expiry) -> String {
    let before = expiry.kept_since.map(|time| format!(" from before {time}")).unwrap_or_default();
    format!("its partition's deliveries{before} have expired from raw, or were in an earlier prefix")
}

fn from_console(config: &Config, key: &str) -> Result<Option<History>> {
    let Some(mut entity) = via_console::entity(config, key, |entity| !entity.history.is_empty()) else {
        return Ok(None);
    };
    if !entity.is_whole {
        return Ok(via_console::scan_instead("The console may lack this key's older deliveries"));
    }
    let is_personal = entity.revisions.iter().any(|revision| revision.kind().is_personal());
    if is_personal
        && let Err(error) =
            Fetcher::new(&connect(config)?)?.complete(key, &mut entity.history, &entity.revisions)
    {
        return Ok(via_console::scan_instead(&format!("A revision could not be fetched ({error})")));
    }
    // The index may have been filled from a `raw` that had already lost its start. Usually the history reaches the
    // first revision, and Kafka need not be asked.
    let has_its_start = entity.history.iter().any(|entry| entry.revision() == Some(1));
    let expiry = if has_its_start { None } else { expiry(&connect(config)?, key, &entity.history)? };
    Ok(Some(History { entries: entity.history, has_state: !entity.revisions.is_empty(), expiry }))
}
