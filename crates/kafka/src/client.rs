//! Every Kafka client is made here, so that each gets its OAuth tokens.

use std::ops::Deref;

use rdkafka::admin::AdminClient;
use rdkafka::config::{FromClientConfig, FromClientConfigAndContext};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::KafkaResult;
use rdkafka::producer::{BaseProducer, Producer, ProducerContext, ThreadedProducer};
use rdkafka::types::RDKafka;
use rdkafka::{ClientConfig, ClientContext};

use crate::oauth::Subscription;
use crate::settings::Settings;

/// A consumer, producer or admin client.
pub struct Client<T> {
    /// Fields are dropped in order, so the subscription ends before the client does.
    _subscription: Option<Subscription>,
    inner: T,
}

impl<T> Deref for Client<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl Settings {
    pub fn open<T: FromClientConfig + Native>(&self, config: &ClientConfig) -> KafkaResult<Client<T>> {
        Ok(self.adopt(config.create()?))
    }

    pub fn open_with<C, T>(&self, config: &ClientConfig, context: C) -> KafkaResult<Client<T>>
    where
        C: ClientContext,
        T: FromClientConfigAndContext<C> + Native,
    {
        Ok(self.adopt(config.create_with_context(context)?))
    }

    #[allow(unsafe_code)]
    fn adopt<T: Native>(&self, inner: T) -> Client<T> {
        // SAFETY: `inner` owns the handle, and `Client` drops the subscription first.
        let subscription = self.tokens.as_ref().map(|tokens| unsafe { tokens.subscribe(inner.handle()) });
        Client { _subscription: subscription, inner }
    }
}

/// An rdkafka type that owns a librdkafka client.
pub trait Native {
    fn handle(&self) -> *mut RDKafka;
}

impl<C: ConsumerContext> Native for BaseConsumer<C> {
    fn handle(&self) -> *mut RDKafka {
        self.client().native_ptr()
    }
}

impl<C: ProducerContext> Native for BaseProducer<C> {
    fn handle(&self) -> *mut RDKafka {
        self.client().native_ptr()
    }
}

impl<C: ProducerContext> Native for ThreadedProducer<C> {
    fn handle(&self) -> *mut RDKafka {
        self.client().native_ptr()
    }
}

impl<C: ClientContext> Native for AdminClient<C> {
    fn handle(&self) -> *mut RDKafka {
        self.inner().native_ptr()
    }
}
