//! `hookfold check`: tests the configuration, secrets, connection, topics and registry. It changes nothing.

use std::process::ExitCode;

use anyhow::Result;
use hookfold_kafka::{LayoutError, Probe, Settings, Topic};
use serde::Serialize;

use super::CommonArgs;
use crate::config::Config;
use crate::output;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Failed,
}

/// Prints each finding as it is made, since reaching the cluster can take seconds.
struct Report {
    json: bool,
    has_failed: bool,
}

impl Report {
    fn add(&mut self, verdict: Verdict, subject: &str, finding: impl ToString) -> Result<()> {
        self.has_failed |= verdict == Verdict::Failed;
        let finding = finding.to_string();
        if self.json {
            return Ok(output::json(
                &serde_json::json!({ "verdict": verdict, "subject": subject, "finding": finding }),
            )?);
        }
        let word = match verdict {
            Verdict::Ok => "ok",
            Verdict::Warning => "warning",
            Verdict::Failed => "FAILED",
        };
        Ok(output::line(format!("{word:7}  {subject:20}  {finding}"))?)
    }

    /// Reports a failure, and hands on a success.
    fn unless_failed<T>(&mut self, subject: &str, result: Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) => self.add(Verdict::Failed, subject, format!("{error:#}")).map(|()| None),
        }
    }
}

pub(crate) fn run(args: &CommonArgs) -> Result<ExitCode> {
    let mut report = Report { json: args.json, has_failed: false };
    if let Some(config) = report.unless_failed("configuration", args.config.load_or_dev())? {
        report.add(Verdict::Ok, "configuration", config.path.display())?;
        check_sources(&config, &mut report)?;
        if let Some(kafka) = report.unless_failed("kafka", config.kafka())? {
            check_topics(&kafka, &mut report)?;
            check_registry(&config, &kafka, &mut report)?;
        }
    }
    Ok(if report.has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn check_sources(config: &Config, report: &mut Report) -> Result<()> {
    if config.source_names().next().is_none() {
        report.add(Verdict::Warning, "sources", "there is none; an ingress needs a [sources.NAME] table")?;
    }
    for name in config.source_names() {
        let subject = format!("source {name}");
        if let Some(source) = report.unless_failed(&subject, config.source(name))? {
            report.add(Verdict::Ok, &subject, format!("{}, at /webhooks/{name}", source.provider.name))?;
        }
    }
    Ok(())
}

fn check_topics(kafka: &Settings, report: &mut Report) -> Result<()> {
    let topics = match Probe::new(kafka).map_err(LayoutError::from).and_then(|probe| probe.inspect()) {
        Ok(topics) => topics,
        Err(error @ LayoutError::Refused(_)) => return report.add(Verdict::Failed, "kafka", error),
        Err(error) => {
            return report.add(
                Verdict::Failed,
                "kafka",
                format!("{error}; check kafka.brokers and kafka.properties"),
            );
        }
    };
    report.add(Verdict::Ok, "kafka", format!("connected to {}", kafka.brokers))?;
    for (topic, findings) in topics {
        let subject = format!("topic {}", Topic::suffix(topic));
        match findings {
            None => report.add(
                Verdict::Warning,
                &subject,
                format!("{} is missing; the processor creates it", kafka.topic(topic)),
            )?,
            Some(findings) if findings.is_empty() => report.add(Verdict::Ok, &subject, kafka.topic(topic))?,
            Some(findings) => findings.iter().try_for_each(|finding| {
                report.add(if finding.fatal { Verdict::Failed } else { Verdict::Warning }, &subject, finding)
            })?,
        }
    }
    Ok(())
}

fn check_registry(config: &Config, kafka: &Settings, report: &mut Report) -> Result<()> {
    let checked = config
        .registry()
        .and_then(|registry| Ok(registry.map(|registry| registry.check(kafka)).transpose()?));
    match report.unless_failed("registry", checked)? {
        Some(Some(())) => report.add(Verdict::Ok, "registry", "the schemas are registered, or can be"),
        Some(None) => report.add(Verdict::Ok, "registry", "none; values use single-object encoding"),
        None => Ok(()),
    }
}
