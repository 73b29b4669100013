//! Measures how near retention is to removing a webhook that is still needed. It runs beside a processor, which does
//! not depend on it, and only if `kafka.raw_retention` is set.

use std::time::Duration;

use anyhow::Result;
use hookfold_kafka::Settings;
use hookfold_operations::{Cluster, retention_used};
use hookfold_providers::Catalogue;
use prometheus::{register_gauge_vec, register_int_gauge};

/// A measurement reads all dead letters, so only this many are made within one retention period.
const MEASUREMENTS: u32 = 50;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const RETRY_PAUSE: Duration = Duration::from_secs(30);

pub(super) fn watch(kafka: &Settings) -> Result<()> {
    let Some(retention) = kafka.raw_retention else { return Ok(()) };
    let used = register_gauge_vec!(
        "hookfold_processor_retention_used_ratio",
        "The share of its topic's retention that the oldest unprocessed record or open dead letter has used up.",
        &["topic"]
    )?;
    let failing = register_int_gauge!(
        "hookfold_processor_retention_watch_failing",
        "1 while the share of the retention that is used up cannot be measured."
    )?;
    let kafka = kafka.clone();
    let pause = (retention / MEASUREMENTS).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
    let measure = move || retention_used(&Cluster::connect(kafka.clone(), None, Catalogue::default())?);
    std::thread::Builder::new().name("retention".into()).spawn(move || {
        // The processor may have yet to create the topics.
        std::thread::sleep(pause.min(RETRY_PAUSE));
        loop {
            let shares = measure()
                .inspect_err(|error| tracing::warn!(%error, "cannot tell how much retention is left"));
            failing.set(shares.is_err().into());
            for (topic, share) in shares.iter().flatten() {
                used.with_label_values(&[topic.suffix()]).set(*share);
            }
            std::thread::sleep(if shares.is_ok() { pause } else { pause.min(RETRY_PAUSE) });
        }
    })?;
    Ok(())
}
