//! `hookfold erase`: deletes a user as their provider would.

use anyhow::Result;
use hookfold_operations::{ErasureTime, RecordedErasure, erase, erasure_time, plan_erasure};
use hookfold_schemas::UserState;
use serde_json::json;

use super::{KeyArgs, connect};
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    user: KeyArgs,
    /// Erase, which cannot be undone. Without this, nothing is written
    #[arg(long)]
    yes: bool,
}

pub(crate) fn run(Args { user: KeyArgs { key, common }, yes }: &Args) -> Result<()> {
    let config = common.config.load_or_dev()?;
    let cluster = connect(&config)?;
    let erasure = plan_erasure(&cluster, key, &mut output::progress())?;
    let time = erasure_time(&cluster.kafka, config.quarantine_age())?;
    let was_deleted = erasure.state.as_ref().is_some_and(|user| user.deleted);
    let details = erasure.state.as_deref().map(details_of).unwrap_or_default();
    let recorded = (*yes && !was_deleted).then(|| erase(&cluster, &erasure)).transpose()?;

    if common.json {
        return Ok(output::json(&json!({
            "key": key,
            "has_state": erasure.state.is_some(),
            "details": details,
            "recorded": recorded.as_ref().map(|recorded| recorded.raw),
            "deleted": was_deleted || recorded.is_some_and(|recorded| recorded.is_processed),
            "gone_within_seconds": if let ErasureTime::Within { time, .. } = time { Some(time.as_secs()) } else { None },
        }))?);
    }
    if erasure.state.is_none() {
        output::line(format!(
            "No user {key} is known, so check the id. An erasure also applies to webhooks that arrive later."
        ))?;
    }
    let details = if details.is_empty() { "none in its state".to_owned() } else { details.join(", ") };
    output::line(match recorded {
        None if was_deleted => format!("{key} is deleted already."),
        None => format!(
            "With --yes, {key} would be deleted for good. Its personal details ({details}) would go, and no later \
             update would bring any back. Its ids would stay."
        ),
        Some(RecordedErasure { raw, is_processed: true }) => format!("{key} is deleted, by raw {raw}."),
        Some(RecordedErasure { raw, is_processed: false }) => {
            format!(
                "The erasure of {key} is stored at raw {raw}, and takes effect once a processor reaches it."
            )
        }
    })?;
    output::line("Of what was written earlier:")?;
    Ok(time.describe().iter().try_for_each(|line| output::line(format!("  {line}")))?)
}

/// Returns the names of the personal details that the user has, without their values.
fn details_of(user: &UserState) -> Vec<&'static str> {
    let parts = [
        ("profile", user.profile.is_some()),
        ("balance", user.balance.is_some()),
        ("tier", user.tier.is_some()),
        ("ekyc", user.ekyc.is_some()),
    ];
    parts.into_iter().filter(|(_, is_there)| *is_there).map(|(name, _)| name).collect()
}
