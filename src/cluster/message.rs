//! What nodes tell each other, in CBOR. Nodes of two versions meet during an upgrade, so no variant may change its
//! name or its fields. One that a node does not know is dropped, and made up for from the store.

use std::{num::NonZeroU32, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::cipher::Sealer;
use crate::{
    broker::{
        Effect, PartitionId, Position, Published, StoreReport, Tag, Topic, TopicKey, TopicSettings, Value,
    },
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
        route::Route,
    },
    util::time::Timestamp,
};

#[derive(Serialize, Deserialize)]
pub enum Message {
    Published(Position, TenantId, TopicPath, State, Publish),
    Configured(Position, TenantId, TopicPath),
    Removed(Position, TenantId, TopicPath),
    Limited(Position, TenantId, TopicPath, u64),
    Appended(Position, TenantId, PartitionId),
    Queued(Position, TenantId, Vec<SessionId>),
    Dismissed(Position, TenantId, SessionId),
    FromDevice(Route, Bytes),
    ToDevice(Route, Bytes),
}

/// A topic's format, attributes, lifetime, expiry, version and settings.
type State = (u16, Box<str>, Option<NonZeroU32>, Option<Timestamp>, i64, Option<Arc<TopicSettings>>);
/// A payload, its tag, its expiry and its Max-Age; whether it is confirmable; who has published it, and when.
type Publish = (Bytes, i64, Option<Timestamp>, Option<u32>, bool, Arc<str>, Timestamp);

impl Message {
    pub fn of_topic(position: Position, effect: &Effect) -> Option<Self> {
        let TopicKey { tenant, path } = effect.key()?.clone();
        Some(match effect {
            Effect::Published(Published { topic, value, max_age, confirmable, device, time, .. }) => {
                let Topic { format, attributes, lifetime, expires, version, settings, .. } = &**topic;
                let state = (*format, attributes.clone(), *lifetime, *expires, *version, settings.clone());
                let Value { payload, tag: Tag(tag), expires } = value.clone();
                Self::Published(
                    position,
                    tenant,
                    path,
                    state,
                    (payload, tag, expires, *max_age, *confirmable, device.clone(), *time),
                )
            }
            Effect::Removed(_) => Self::Removed(position, tenant, path),
            Effect::Limited(_, most) => Self::Limited(position, tenant, path, *most),
            _ => Self::Configured(position, tenant, path),
        })
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        ciborium::from_reader(bytes).ok()
    }

    pub fn into_report(self) -> Option<StoreReport> {
        let (position, effect) = match self {
            Self::Published(position, tenant, path, state, publish) => {
                (position, Effect::Published(published(TopicKey { tenant, path }, state, publish)))
            }
            Self::Configured(position, tenant, path) => {
                (position, Effect::Configured(TopicKey { tenant, path }))
            }
            Self::Removed(position, tenant, path) => (position, Effect::Removed(TopicKey { tenant, path })),
            Self::Limited(position, tenant, path, most) => {
                (position, Effect::Limited(TopicKey { tenant, path }, most))
            }
            Self::Appended(position, tenant, partition) => (position, Effect::Appended(tenant, partition)),
            Self::Queued(position, tenant, sessions) => (position, Effect::Queued(tenant, sessions)),
            Self::Dismissed(position, tenant, session) => (position, Effect::Unregistered(tenant, session)),
            Self::FromDevice(..) | Self::ToDevice(..) => return None,
        };
        Some(StoreReport::Received(position, Box::new(effect)))
    }
}

fn published(key: TopicKey, state: State, publish: Publish) -> Published {
    let (payload, tag, expires, max_age, confirmable, device, time) = publish;
    let value = Value { payload, tag: Tag(tag), expires };
    let ((format, attributes, lifetime, expires, version, settings), kept) =
        (state, (max_age != Some(0)).then(|| value.clone()));
    let topic = Arc::new(Topic { format, attributes, lifetime, expires, version, value: kept, settings });
    Published { key, topic, value, max_age, confirmable, device, time }
}

/// A buffer for one sealed message after another.
#[derive(Default)]
pub struct MessageBuffer(Vec<u8>);

impl MessageBuffer {
    pub fn pack(&mut self, message: &Message, subject: &str, sealer: &Sealer) -> Option<&[u8]> {
        self.0.clear();
        ciborium::into_writer(message, &mut self.0).ok()?;
        sealer.seal(subject, &mut self.0).map(|()| &*self.0)
    }
}
