//! `hookfold verify`: says, offline, why a captured request's signature fails. It prints no secret, and no
//! signature that would pass.

use std::io::Read;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use hookfold_providers::{SignatureFault, Source};
use hookfold_schemas::{MAX_BODY_BYTES, Timestamp};
use serde_json::json;

use super::CommonArgs;
use crate::config::Config;
use crate::{output, send};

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

struct Capture {
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    at: Timestamp,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let config = args.common.config.load_or_dev()?;
    let source = config.source(&args.source)?;
    let capture =
        Capture::new(&send::read_input(&args.file)?, &args.headers, args.at.unwrap_or_else(Timestamp::now))?;
    let fault = capture.verify(&source, &capture.body).err();
    let hint = fault.as_ref().map(|fault| hint(fault, &capture, &source, &config));
    if args.common.json {
        let (cause, problem) =
            fault.as_ref().map(|fault| (fault.rejection().label(), fault.to_string())).unzip();
        output::json(&json!({ "valid": fault.is_none(), "cause": cause, "problem": problem, "hint": hint }))?;
    } else if let (Some(fault), Some(hint)) = (&fault, hint) {
        output::line(format!("Refused: {fault}."))?;
        output::line(hint)?;
    } else {
        output::line(format!("The signature is valid for {}.", source.name))?;
    }
    Ok(if fault.is_none() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Capture {
    fn new(input: &[u8], given: &[String], at: Timestamp) -> Result<Self> {
        let (mut lines, mut body) = (given.to_vec(), input);
        if input.starts_with(b"POST ") {
            let mut head =
                input.split_inclusive(|byte| *byte == b'\n').inspect(|line| body = &body[line.len()..]);
            head.next();
            lines.extend(
                head.map(|line| String::from_utf8_lossy(line).trim().to_owned())
                    .take_while(|line| !line.is_empty()),
            );
        }
        let headers = lines.iter().map(|line| {
            let (name, value) = line.split_once(':').context("write a header as \"Name: value\"")?;
            Ok((name.trim().to_ascii_lowercase(), value.trim().to_owned()))
        });
        let mut capture = Self { headers: headers.collect::<Result<_>>()?, body: body.to_vec(), at };
        if let Ok(length) = capture.header("content-length").parse() {
            capture.body.truncate(length);
        }
        if body.starts_with(&[0x1f, 0x8b]) {
            let compressed = std::mem::take(&mut capture.body);
            let mut decoder = flate2::read::MultiGzDecoder::new(&compressed[..]).take(MAX_BODY_BYTES as u64);
            decoder.read_to_end(&mut capture.body).context("the body is gzip, but damaged")?;
        }
        Ok(capture)
    }

    fn header(&self, name: &str) -> String {
        let values = self.headers.iter().filter(|(found, _)| found == name);
        values.map(|(_, value)| value.as_str()).collect::<Vec<_>>().join(",")
    }

    fn verify(&self, source: &Source, body: &[u8]) -> Result<(), SignatureFault> {
        let signature = self.header(source.provider.signature_header());
        source.verify(|_| Some(signature.as_bytes()), body, self.at).map(drop)
    }

    fn matches(&self, source: &Source, body: &[u8]) -> bool {
        matches!(self.verify(source, body), Ok(()) | Err(SignatureFault::Stale { .. }))
    }
}

fn hint(fault: &SignatureFault, capture: &Capture, source: &Source, config: &Config) -> String {
    let mut others = config.source_names().filter_map(|name| config.source(name).ok());
    if let Some(other) =
        others.find(|other| other.name != source.name && capture.matches(other, &capture.body))
    {
        return format!("It matches the source {0}. The provider should post to /webhooks/{0}.", other.name);
    }
    let text = String::from_utf8_lossy(&capture.body);
    let repairs = [
        ("without the white space at its ends", text.trim().to_owned()),
        ("with a newline at its end", format!("{text}\n")),
        ("with LF for CRLF", text.replace("\r\n", "\n")),
        ("without its byte-order mark", text.trim_start_matches('\u{feff}').to_owned()),
    ];
    match (fault, repairs.iter().find(|(_, body)| capture.matches(source, body.as_bytes()))) {
        (SignatureFault::Wrong, Some((repair, _))) => {
            format!("It matches the body {repair}. Either a proxy or the capture changed the bytes.")
        }
        (SignatureFault::Wrong, None) => {
            "Compare the secret with the provider's, and check that nothing reformats the JSON on the way.".to_owned()
        }
        (SignatureFault::Missing(name), _) => {
            format!("Give it with -H '{name}: …'. If the request had none, check that no proxy drops it.")
        }
        (SignatureFault::Garbled { .. }, _) => "Check that the header was captured whole.".to_owned(),
        (SignatureFault::Stale { .. }, _) => {
            "For an old capture, say when it arrived with --at. Otherwise check both clocks, or raise max_age.".to_owned()
        }
    }
}
