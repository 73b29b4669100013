//! Logs go to standard error, as text or as JSON lines.

mod repeats;

use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::writer::MakeWriterExt;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::{LogFormat, LogLevel, LogSection};
use repeats::Repeats;

/// rdkafka repeats what librdkafka has logged, and the storage libraries narrate their routine.
const LIBRARIES: &str = "rdkafka=warn,rdkafka::client=off,fjall=warn,lsm_tree=warn,sfa=warn,ureq=warn";

static IS_JSON: AtomicBool = AtomicBool::new(false);
static IS_MUTED: AtomicBool = AtomicBool::new(false);

/// `RUST_LOG` overrides the configured level.
pub(crate) fn start(log: &LogSection) {
    let librdkafka = match log.level {
        _ if log.debugs_librdkafka => "debug",
        LogLevel::Debug => "debug",
        LogLevel::Info => "warn",
        LogLevel::Warn | LogLevel::Error => "error",
    };
    let configured = format!("{},librdkafka={librdkafka},{LIBRARIES}", log.level);
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| configured.into());
    let filter = filter.add_directive(format!("{}=info", hookfold_console::VIEW_LOG).parse().expect("valid"));
    // Whoever is debugging wants every line.
    let repeats = (filter.max_level_hint() < Some(LevelFilter::DEBUG)).then(Repeats::start);
    let writer = std::io::stderr.with_filter(|_| !IS_MUTED.load(Ordering::Relaxed));
    let builder = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer);
    IS_JSON.store(log.format == LogFormat::Json, Ordering::Relaxed);
    match log.format {
        LogFormat::Text => builder.with_ansi(std::io::stderr().is_terminal()).finish().with(repeats).init(),
        LogFormat::Json => builder.json().flatten_event(true).finish().with(repeats).init(),
    }
}

/// Stops all logging. Call this before stopping the broker on purpose, since every client would complain.
pub(crate) fn mute() {
    IS_MUTED.store(true, Ordering::Relaxed);
}

/// Prints the error that ends the program.
pub(crate) fn report(error: &anyhow::Error) {
    // Some errors repeat their cause in their own message.
    let mut message = String::new();
    for cause in error.chain().map(ToString::to_string) {
        if !message.ends_with(&cause) {
            message.extend([if message.is_empty() { "" } else { ": " }, &cause]);
        }
    }
    if IS_JSON.load(Ordering::Relaxed) {
        tracing::error!("{message}");
    } else {
        let lines: Vec<_> = message.lines().map(crate::output::printable).collect();
        eprintln!("error: {}", lines.join("\n"));
    }
}
