//! `hookfold definition`: helps to write a provider's definition. It needs no configuration and no Kafka.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use hookfold_operations::{Preview, Sample, decode_saved_text, try_definition};
use hookfold_providers::{Explanation, PassedOver, Provider, Read, Source, definition_schema};
use hookfold_schemas::Timestamp;
use serde_json::{Value, json};

use crate::config::read_definition;
use crate::{input, output, send};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print a bundled definition, to start from
    Show {
        /// Its name [default: list the names]
        name: Option<String>,
    },
    /// Show what a definition makes of a body, offline
    Try(TryArgs),
    /// Print the JSON Schema of definitions, for editors
    Schema,
}

#[derive(clap::Args)]
pub(crate) struct TryArgs {
    /// The definition's file, or a bundled name
    definition: PathBuf,
    /// The body, or - for standard input [default: the definition's sample]
    body: Option<PathBuf>,
    /// A signed header that the rules read, as "Name: value" [default: made up]
    #[arg(long = "header", short = 'H', value_name = "HEADER")]
    headers: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(command: &Command) -> Result<ExitCode> {
    let text = match command {
        Command::Try(args) => return try_body(args),
        Command::Schema => definition_schema(),
        Command::Show { name: None } => Provider::bundled().map(|it| format!("{}\n", it.name)).collect(),
        Command::Show { name: Some(name) } => Provider::bundled_text(name)
            .ok_or_else(|| {
                anyhow!("no bundled definition is named {name:?}; use one of {}", bundled_names())
            })?
            .to_owned(),
    };
    std::io::stdout().write_all(text.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

fn bundled_names() -> String {
    Provider::bundled().map(|provider| provider.name.as_str()).collect::<Vec<_>>().join(", ")
}

fn find(path: &Path) -> Result<Provider> {
    if path.exists() && !path.is_dir() {
        return read_definition(path);
    }
    let bundled = Provider::bundled().find(|provider| path == Path::new(&provider.name));
    bundled.cloned().with_context(|| {
        format!(
            "there is no file {}; name a definition's file, or one of {}",
            path.display(),
            bundled_names()
        )
    })
}

/// Fails if the body would be a dead letter.
fn try_body(args: &TryArgs) -> Result<ExitCode> {
    let provider = find(&args.definition)?;
    let body = match &args.body {
        Some(path) => decode_saved_text(&input::read(path)?).into_owned(),
        None => send::sample(&provider, "sample-1")?.into_bytes(),
    };
    let now = Timestamp::now();
    let headers = headers(&provider, &args.headers, &body, now)?;
    let preview = try_definition(&provider, Sample { headers: &headers, body: &body, now });
    if args.json {
        output::json(&as_json(&preview))?;
    } else {
        lines(&preview)
            .into_iter()
            .try_for_each(|(label, text)| output::line(format!("{label:10}{text}")))?;
    }
    Ok(if preview.outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Returns the headers that were given, followed by made-up signed headers.
fn headers(
    provider: &Provider,
    given: &[String],
    body: &[u8],
    now: Timestamp,
) -> Result<Vec<(String, String)>> {
    let mut headers = Vec::new();
    for header in given {
        let (name, value) = header.split_once(':').context("write a header as \"Name: value\"")?;
        let name = name.trim().to_ascii_lowercase();
        let is_signed = provider.request_headers().any(|signed| signed == name);
        ensure!(is_signed, "{} does not sign the header {name:?}, so no rule can read it", provider.name);
        headers.push((name, value.trim().to_owned()));
    }
    let signer = Source::new(&provider.name, provider, &[provider.dev_secret.as_str().into()]);
    headers.extend(signer.map_err(|remedy| anyhow!(remedy))?.signed_headers(body, now));
    Ok(headers)
}

fn as_json(Preview { explanation, key, outcome }: &Preview) -> Value {
    let mut report = json!(explanation);
    report["key"] = json!(key);
    match outcome {
        Ok(Read::Event(read)) => {
            report["outcome"] = json!("event");
            report["identity"] = json!(read.identity);
            report["event"] = json!(read.event);
        }
        Ok(Read::NoEvent(_)) => report["outcome"] = json!("ignored"),
        Err(unreadable) => {
            report["outcome"] = json!("dead_letter");
            report["reason"] = json!(unreadable.reason.as_str());
            report["message"] = json!(unreadable.message);
        }
    }
    report
}

fn lines(Preview { explanation, key, outcome }: &Preview) -> Vec<(&'static str, String)> {
    let Explanation { r#type, is_test, passed_over, rule, absent } = explanation;
    let mut lines = Vec::from_iter(r#type.clone().map(|kind| ("type", kind)));
    for PassedOver { line, condition, found } in passed_over {
        let found = found.as_deref().unwrap_or("nothing");
        lines.push(("passed", format!("line {line} asks that {condition}; the body has {found}")));
    }
    lines.extend(rule.as_ref().map(|rule| ("rule", format!("line {}: {}", rule.line, rule.event))));
    if !absent.is_empty() {
        lines.push(("absent", format!("this body has no value for {}", absent.join(", "))));
    }
    match outcome {
        Ok(Read::Event(read)) => {
            lines.extend([("key", key.clone()), ("identity", json!(read.identity).to_string())]);
            let mut event = json!(read.event);
            // The body is in no topic, so it has no raw position.
            event["raw"] = Value::Null;
            let pretty = format!("{:#}", without_blanks(event));
            lines.extend(
                pretty.lines().enumerate().map(|(n, line)| (if n == 0 { "event" } else { "" }, line.into())),
            );
        }
        Ok(Read::NoEvent(_)) => {
            let why = match rule {
                Some(rule) => rule.note.as_deref().unwrap_or("as its rule says"),
                None => "no rule takes it, and other_types is \"ignore\"",
            };
            lines.push(("ignored", why.to_owned()));
        }
        Err(unreadable) => lines.push(("refused", format!("a dead letter, {unreadable}"))),
    }
    if *is_test {
        let effect = "this is a test delivery, which is only counted unless its source sets test_deliveries = \"fold\"";
        lines.push(("test", effect.to_owned()));
    }
    lines
}

fn without_blanks(value: Value) -> Value {
    let is_blank = |value: &Value| value.is_null() || value.as_array().is_some_and(Vec::is_empty);
    match value {
        Value::Object(fields) => {
            let given = fields.into_iter().filter(|(_, value)| !is_blank(value));
            given.map(|(name, value)| (name, without_blanks(value))).collect()
        }
        Value::Array(elements) => elements.into_iter().map(without_blanks).collect(),
        other => other,
    }
}
