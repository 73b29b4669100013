//! `hookfold ingress`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use hookfold_ingress::{Handle, Ingress};
use prometheus::register_int_gauge;
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

use super::admin::Admin;
use crate::config::{Config, ConfigArg, parse_address};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Where to take webhooks [default: ingress.listen]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// Where to serve /metrics, /healthz and /readyz [default: ingress.admin]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    admin: Option<SocketAddr>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let config = args.config.load()?;
    let kafka = config.kafka()?;
    let sources = config.sources()?;
    let mut settings = config.ingress();
    settings.listen = args.listen.unwrap_or(settings.listen);
    crate::logging::start(config.log());
    super::log_warnings(&config);
    super::block_on(async {
        let termination = super::termination()?;
        // A limit on file size must fail a write to the spool or the quarantine, and not end the process.
        let _oversized = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
        let ingress = Ingress::bind(settings, &kafka, sources)?;
        reload_on_hangup(config.path.clone(), ingress.handle())?;
        let admin = Admin::start(args.admin.unwrap_or(config.ingress_admin())).await?;
        let handle = ingress.handle();
        admin.set_readiness(move || handle.readiness());
        super::publish_prefix("ingress", &kafka.prefix)?;
        super::publish_token_health(&kafka)?;
        tracing::info!(listen = %ingress.address(), admin = %admin.address, prefix = kafka.prefix, "the ingress has started");
        let shutdown = async {
            termination.await;
            admin.set_readiness(|| Err("stopping".into()));
        };
        Ok(ingress.run(shutdown).await?)
    })
}

/// Only the sources and their secrets are read again. Other settings need a restart.
fn reload_on_hangup(path: PathBuf, ingress: Handle) -> Result<()> {
    let mut hangups = signal(SignalKind::hangup())?;
    let succeeded = register_int_gauge!(
        "hookfold_ingress_last_reload_successful",
        "0 if the last SIGHUP found a bad configuration, and the sources from before are still in use."
    )?;
    succeeded.set(1);
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            let reloaded = tokio::task::block_in_place(|| {
                let config = Config::load(&path)?;
                config.sources().inspect(|_| super::log_warnings(&config))
            });
            succeeded.set(reloaded.is_ok().into());
            match reloaded {
                Ok(sources) => {
                    let count = sources.len();
                    ingress.replace_sources(sources);
                    tracing::info!(sources = count, "reloaded the sources");
                }
                Err(error) => {
                    tracing::error!(error = format!("{error:#}"), "cannot reload; keeping the sources in use")
                }
            }
        }
    });
    Ok(())
}
