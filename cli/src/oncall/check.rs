//! `hookfold check`: tests the configuration, secrets, connection, topics and registry. It changes nothing.

use std::process::ExitCode;

use anyhow::Result;
use hookfold_operations::{Check, Verdict, check_kafka, check_registry};

use super::CommonArgs;
use crate::config::Config;
use crate::output;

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

    fn add_check(&mut self, Check { verdict, subject, finding }: Check) -> Result<()> {
        self.add(verdict, &subject, finding)
    }

    /// Reports the warnings about the secrets that were read last.
    fn add_secret_warnings(&mut self, subject: &str, config: &Config) -> Result<()> {
        config.take_warnings().iter().try_for_each(|warning| self.add(Verdict::Warning, subject, warning))
    }

    /// Reports a failure and returns `None`, or returns the value.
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
            report.add_secret_warnings("kafka", &config)?;
            check_kafka(&kafka, &config.catalogue(), config.quarantine_age())
                .into_iter()
                .try_for_each(|check| report.add_check(check))?;
            if let Some(registry) = report.unless_failed("registry", config.registry())? {
                report.add_secret_warnings("registry", &config)?;
                report.add_check(check_registry(registry.as_ref(), &kafka))?;
            }
        }
    }
    Ok(if report.has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn check_sources(config: &Config, report: &mut Report) -> Result<()> {
    if config.source_names().next().is_none() {
        return report.add(
            Verdict::Warning,
            "sources",
            "there is none; an ingress needs a [sources.NAME] table",
        );
    }
    if !config.lists_any_secret() {
        return report.add(Verdict::Warning, "sources", "none has a secret, so no ingress can use this file");
    }
    for name in config.source_names() {
        let subject = format!("source {name}");
        if let Some(source) = report.unless_failed(&subject, config.source(name))? {
            report.add(Verdict::Ok, &subject, format!("{}, at /webhooks/{name}", source.provider.name))?;
        }
        report.add_secret_warnings(&subject, config)?;
    }
    Ok(())
}
