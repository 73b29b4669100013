//! Tests the connection, the topics and the registry. It changes nothing.

use hookfold_kafka::{Finding, LayoutError, Probe, Registry, Settings};
use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    Warning,
    Failed,
}

/// One thing that was tested.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Check {
    pub verdict: Verdict,
    pub subject: String,
    /// What was found, and unless all is well, its remedy.
    pub finding: String,
}

impl Check {
    fn new(verdict: Verdict, subject: &str, finding: impl ToString) -> Self {
        Self { verdict, subject: subject.to_owned(), finding: finding.to_string() }
    }

    fn of(subject: &str, finding: &Finding) -> Self {
        Self::new(if finding.fatal { Verdict::Failed } else { Verdict::Warning }, subject, finding)
    }
}

pub fn check_kafka(kafka: &Settings) -> Vec<Check> {
    inspect(kafka).unwrap_or_else(|error| {
        let finding = match error {
            LayoutError::Refused(_) => error.to_string(),
            _ => format!("{error}; check kafka.brokers and kafka.properties"),
        };
        vec![Check::new(Verdict::Failed, "kafka", finding)]
    })
}

fn inspect(kafka: &Settings) -> Result<Vec<Check>, LayoutError> {
    let topics = Probe::new(kafka)?.inspect()?;
    let mut checks = vec![Check::new(Verdict::Ok, "kafka", format!("connected to {}", kafka.brokers))];
    for (topic, findings) in topics {
        let (subject, name) = (format!("topic {}", topic.suffix()), kafka.topic(topic));
        match findings {
            None => {
                let finding = format!("{name} is missing; the processor creates it");
                checks.push(Check::new(Verdict::Warning, &subject, finding));
            }
            Some(findings) if findings.is_empty() => checks.push(Check::new(Verdict::Ok, &subject, name)),
            Some(findings) => checks.extend(findings.iter().map(|finding| Check::of(&subject, finding))),
        }
    }
    Ok(checks)
}

pub fn check_registry(registry: Option<&Registry>, kafka: &Settings) -> Check {
    match registry.map(|registry| registry.check(kafka)) {
        None => Check::new(Verdict::Ok, "registry", "none; values use single-object encoding"),
        Some(Ok(())) => Check::new(Verdict::Ok, "registry", "the schemas are registered, or can be"),
        Some(Err(error)) => Check::new(Verdict::Failed, "registry", error),
    }
}
