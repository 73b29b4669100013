//! Chooses the settings that a topic is created with, on a cluster that may forbid some. There is no I/O here.

use rdkafka::error::RDKafkaErrorCode;

use super::finding::LayoutError;

/// Without these a topic would refuse records, or delete them before their time.
const ESSENTIAL: [&str; 3] = ["cleanup.policy", "max.message.bytes", "retention.ms"];

pub(super) type Setting = (&'static str, String);
/// What the cluster says to a request for a topic.
pub(super) type CreationResult = Result<(), RDKafkaErrorCode>;

/// What a cluster allows of the settings that are wanted.
#[derive(Debug, PartialEq)]
pub(super) struct Choice {
    pub allowed: Vec<Setting>,
    /// The settings that are left to the cluster. Its own values for them are then checked as on any topic.
    pub forbidden: Vec<&'static str>,
    /// The cluster's answer to a request with the `allowed` settings.
    pub answer: CreationResult,
}

fn is_forbidding(code: RDKafkaErrorCode) -> bool {
    matches!(code, RDKafkaErrorCode::PolicyViolation | RDKafkaErrorCode::InvalidConfig)
}

/// A refusal does not say in any fixed way which setting caused it. So each is tried in turn, with a `trial` that
/// creates nothing.
pub(super) fn choose(
    wanted: Vec<Setting>,
    trial: impl Fn(&[Setting]) -> Result<CreationResult, LayoutError>,
) -> Result<Choice, LayoutError> {
    let answer = trial(&wanted)?;
    if !answer.is_err_and(is_forbidding) {
        return Ok(Choice { allowed: wanted, forbidden: Vec::new(), answer });
    }
    let (allowed, optional): (Vec<_>, _) = wanted.into_iter().partition(|(key, _)| ESSENTIAL.contains(key));
    let mut choice = Choice { answer: trial(&allowed)?, allowed, forbidden: Vec::new() };
    for setting in optional {
        // A policy may also demand a setting, so a refusal of the essential ones alone is not final.
        if choice.answer.is_err_and(|code| !is_forbidding(code)) {
            break;
        }
        let with_it = [&choice.allowed[..], std::slice::from_ref(&setting)].concat();
        match trial(&with_it)? {
            Ok(()) => (choice.allowed, choice.answer) = (with_it, Ok(())),
            Err(code) if is_forbidding(code) => choice.forbidden.push(setting.0),
            // A transient error must not cause a setting to be left out.
            Err(code) => choice.answer = Err(code),
        }
    }
    Ok(choice)
}

#[cfg(test)]
mod tests {
    use RDKafkaErrorCode::{PolicyViolation, RequestTimedOut};

    use super::*;

    fn choice(
        refusals: &[(&str, RDKafkaErrorCode)],
    ) -> (Vec<&'static str>, Vec<&'static str>, CreationResult) {
        let wanted = ["min.insync.replicas", "cleanup.policy", "segment.ms", "retention.ms"];
        let trial = |settings: &[Setting]| {
            let refusal = refusals.iter().find(|(name, _)| settings.iter().any(|(key, _)| key == name));
            Ok(refusal.map_or(Ok(()), |(_, code)| Err(*code)))
        };
        let Choice { allowed, forbidden, answer } =
            choose(wanted.map(|key| (key, String::new())).into(), trial).unwrap();
        (allowed.into_iter().map(|(key, _)| key).collect(), forbidden, answer)
    }

    #[test]
    fn only_a_setting_that_is_forbidden_and_not_essential_is_left_out() {
        let forbidden = ("min.insync.replicas", PolicyViolation);
        assert_eq!(choice(&[]).0.len(), 4);
        assert_eq!(
            choice(&[forbidden]),
            (vec!["cleanup.policy", "retention.ms", "segment.ms"], vec!["min.insync.replicas"], Ok(()))
        );
        assert_eq!(choice(&[("retention.ms", PolicyViolation)]).2, Err(PolicyViolation));
        assert_eq!(choice(&[forbidden, ("segment.ms", RequestTimedOut)]).2, Err(RequestTimedOut));
    }

    #[test]
    fn a_policy_may_demand_one_setting_and_forbid_another() {
        let wanted = ["cleanup.policy", "min.insync.replicas", "segment.ms"].map(|key| (key, String::new()));
        let trial =
            |settings: &[Setting]| Ok(if *settings == wanted[..2] { Ok(()) } else { Err(PolicyViolation) });
        let expected = Choice { allowed: wanted[..2].into(), forbidden: vec!["segment.ms"], answer: Ok(()) };
        assert_eq!(choose(wanted.to_vec(), trial).unwrap(), expected);
    }
}
