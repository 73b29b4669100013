//! `hookfold console`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use hookfold_console::Console;
use tokio::signal::unix::{SignalKind, signal};

use super::admin::Admin;
use crate::config::{ConfigArg, parse_address};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Where to serve the pages and the API; any but a loopback address needs console.token [default: console.listen]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// Where to serve /metrics, /healthz and /readyz [default: console.admin]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    admin: Option<SocketAddr>,
    /// Where to keep the index, which is always safe to delete [default: console.dir]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let config = args.config.load()?;
    let kafka = config.kafka()?;
    let registry = config.registry()?;
    let mut settings = config.console()?;
    settings.listen = args.listen.unwrap_or(settings.listen);
    settings.dir = args.dir.unwrap_or(settings.dir);
    crate::logging::start(config.log());
    super::log_warnings(&config);
    super::block_on(async {
        let termination = super::termination()?;
        // A reload sent to every hookfold process must not end this one.
        let _hangups = signal(SignalKind::hangup())?;
        super::publish_token_health(&kafka)?;
        let prefix = kafka.prefix.clone();
        let console =
            Console::start(Console::listen(&settings)?, settings, kafka, registry, config.catalogue())?;
        let admin = Admin::start(args.admin.unwrap_or(config.console_admin())).await?;
        super::publish_prefix("console", &prefix)?;
        let ready = console.status();
        let alive = console.status();
        admin.set_readiness(move || ready.readiness());
        admin.set_liveness(move || alive.liveness());
        tracing::info!(listen = %console.address(), admin = %admin.address, prefix, "the console has started");
        Ok(console.run(termination).await?)
    })
}
