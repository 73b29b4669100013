//! A read model of the topics, for people and for `hookfold find`, `state` and `history`.
//!
//! - `follow` copies facts from Kafka into the `index`, `lookup` answers from that, and `web` serves the answers.
//! - It writes nothing to Kafka, and no other service depends on it.
//! - The index holds no body and no personal detail. Deleting it is always safe.
//!
//! Internal to hookfold: this crate's items are not a stable interface.

mod answers;
mod client;
mod error;
mod follow;
mod index;
mod lookup;
mod metrics;
mod settings;
mod status;
mod web;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use hookfold_kafka::Registry;
use hookfold_providers::Catalogue;

pub use answers::{Entity, Freshness, MAX_TEXT_BYTES, Results};
pub use client::{Client, ClientError};
pub use error::Error;
use follow::Follower;
use index::IndexDirectory;
use lookup::Lookup;
pub use settings::Settings;
pub use status::Status;
pub use web::VIEW_LOG;

pub struct Console {
    listener: TcpListener,
    address: SocketAddr,
    lookup: Arc<Lookup>,
}

impl Console {
    /// Refuses an address that the settings would leave open to others.
    pub fn listen(settings: &Settings) -> Result<TcpListener, Error> {
        settings.check()?;
        TcpListener::bind(settings.listen).map_err(|error| Error::Listen(settings.listen, error))
    }

    /// Claims the folder, and begins to follow the topics. It does not wait for Kafka.
    pub fn start(
        listener: TcpListener,
        settings: Settings,
        kafka: hookfold_kafka::Settings,
        registry: Option<Registry>,
        catalogue: Catalogue,
    ) -> Result<Self, Error> {
        let address = listener.set_nonblocking(true).and_then(|()| listener.local_addr());
        let address = address.map_err(|error| Error::Listen(settings.listen, error))?;
        let directory = IndexDirectory::claim(&settings.dir, &kafka)?;
        let status = Arc::new(Status::new(&kafka.prefix));
        let lookup = Arc::new(Lookup::new(settings, directory.file(), status));
        Follower::spawn(directory, lookup.clone(), kafka, registry, catalogue)?;
        Ok(Self { listener, address, lookup })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn status(&self) -> Arc<Status> {
        self.lookup.status.clone()
    }

    /// Serves until `shutdown`. The index needs no closing, since each of its transactions stands alone.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
        let listener = tokio::net::TcpListener::from_std(self.listener)
            .map_err(|error| Error::Listen(self.address, error))?;
        let status = self.lookup.status.clone();
        tokio::select! {
            () = web::serve(listener, self.lookup) => {}
            () = shutdown => {}
        }
        status.stop();
        Ok(())
    }
}
