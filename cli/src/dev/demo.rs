//! `hookfold dev --demo`: a short story over real HTTP, with each outcome read back from the topics.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hookfold_operations::{Cluster, HistoryEntry, HistoryOutcome, history};
use hookfold_schemas::Timestamp;

use crate::config::Config;
use crate::{oncall, output, send};

struct Scene {
    story: &'static str,
    source: &'static str,
    /// Text of the provider's sample, and what replaces it.
    edit: Option<(&'static str, &'static str)>,
    is_forged: bool,
}

const fn scene(story: &'static str, source: &'static str) -> Scene {
    Scene { story, source, edit: None, is_forged: false }
}

const STORY: [Scene; 9] = [
    scene("a user signs up", "galaxyjoy"),
    scene("a top-up completes", "gameso"),
    scene("the provider retries", "gameso"),
    scene("a payment succeeds", "carry1st"),
    Scene { edit: Some(("SUCCESSFUL", "PENDING")), ..scene("its PENDING comes late", "carry1st") },
    scene("crypto is delivered", "onramp"),
    Scene {
        edit: Some((r#","status":"completed""#, r#""status":"completed""#)),
        ..scene("a broken body", "onramp")
    },
    scene("a pay-later order", "divit"),
    Scene { edit: Some(("8805", "1")), is_forged: true, ..scene("a forged amount", "divit") },
];

pub(super) fn run(config: &Config, url: &str) -> Result<()> {
    let id = send::fresh_id();
    let mut answers = Vec::new();
    for scene in &STORY {
        let source = config.source(scene.source)?;
        let sample = send::sample(&source.provider, &id)?;
        let body = scene.edit.map_or_else(|| sample.clone(), |(old, new)| sample.replace(old, new));
        let signed = if scene.is_forged { &sample } else { &body };
        answers.push(send::post(
            url,
            &source,
            body.as_bytes(),
            &source.signed_headers(signed.as_bytes(), Timestamp::now()),
        )?);
    }

    // Go through the story backwards, because its deliveries are the last ones in each key's history.
    let cluster = oncall::connect(config)?;
    let mut histories: HashMap<&str, Vec<HistoryEntry>> = HashMap::new();
    let mut rows = Vec::new();
    for (scene, answer) in STORY.iter().zip(&answers).rev() {
        let outcome = if answer.status == 200 {
            if !histories.contains_key(answer.key.as_str()) {
                histories.insert(&answer.key, settled_history(&cluster, &answer.key)?);
            }
            let entry = histories.get_mut(answer.key.as_str()).and_then(Vec::pop);
            entry.context("an acknowledged delivery is not in the raw topic")?.describe()
        } else {
            "refused; it reaches no topic".to_owned()
        };
        rows.push([scene.story.to_owned(), answer.key.clone(), answer.status.to_string(), outcome]);
    }
    rows.push(["DELIVERY", "KEY", "HTTP", "WHAT BECAME OF IT"].map(str::to_owned));
    output::line("")?;
    Ok(output::table(rows.into_iter().rev())?)
}

fn settled_history(cluster: &Cluster, key: &str) -> Result<Vec<HistoryEntry>> {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        let entries = history(cluster, key, &mut |_| {})?.entries;
        if entries.iter().all(|entry| entry.outcome != HistoryOutcome::Pending) {
            return Ok(entries);
        }
        ensure!(Instant::now() < deadline, "the processor did not reach {key} within a minute");
        std::thread::sleep(Duration::from_millis(100));
    }
}
