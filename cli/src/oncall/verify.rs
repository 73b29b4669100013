//! `hookfold verify`: says, offline, why a captured request's signature fails. It prints no secret, and no
//! signature that would pass.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use hookfold_operations::{Capture, Diagnosis, diagnose};
use hookfold_schemas::Timestamp;
use serde_json::json;

use super::CommonArgs;
use crate::{input, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The source that the request was sent to
    source: String,
    /// The body, or a whole HTTP request from its POST line on; - for standard input
    file: PathBuf,
    /// A request header, as "Name: value"
    #[arg(long = "header", short = 'H', value_name = "HEADER")]
    headers: Vec<String>,
    /// When the request arrived: a time, or an age such as 2h [default: now]
    #[arg(long, value_name = "TIME", value_parser = super::parse_time)]
    at: Option<Timestamp>,
    #[command(flatten)]
    common: CommonArgs,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let config = args.common.config.load_or_dev()?;
    let source = config.source(&args.source)?;
    let warnings = config.take_warnings();
    let others: Vec<_> = config.source_names().filter_map(|name| config.source(name).ok()).collect();
    let capture = Capture::read(&input::read(&args.file)?, &args.headers)?;
    let diagnosis = diagnose(&capture, &source, &others, args.at.unwrap_or_else(Timestamp::now));

    let (cause, problem, hint) = match diagnosis {
        Diagnosis::Valid { change } => (
            None,
            None,
            change.map(|change| format!("Saving the capture changed it. Its body was read {change}.")),
        ),
        Diagnosis::Refused { cause, problem, hint } => (Some(cause.label()), Some(problem), Some(hint)),
    };
    let valid = cause.is_none();
    if args.common.json {
        output::json(
            &json!({ "valid": valid, "cause": cause, "problem": problem, "hint": hint, "warnings": warnings }),
        )?;
    } else {
        let verdict = match problem {
            Some(problem) => format!("Refused: {problem}."),
            None => format!("The signature is valid for {}.", source.name),
        };
        let warnings = warnings.iter().map(|warning| format!("warning: {warning}"));
        std::iter::once(verdict).chain(hint).chain(warnings).try_for_each(output::line)?;
    }
    Ok(if valid { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
