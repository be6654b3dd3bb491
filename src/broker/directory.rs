//! Registrations in a tenant's resource directory (RFC 9176), their bindings to topics, and queued commands.
//!
//! The API turns a request into a [`DirectoryOp`], and the store carries it out as a write.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{error::BrokerError, topic::TopicKey};
use crate::{
    model::{identity::SessionId, path::TopicPath},
    policy::Permit,
    util::time::Timestamp,
};

/// The topic that stands for the directory in a policy. The rights to a registration are those to `$rd/DEVICE`.
pub const DIRECTORY_TOPIC: &str = "$rd";
/// The most commands in the queue of one actuator link. When the queue is full, a new command drops the oldest.
pub const QUEUE_LENGTH: i64 = 100;
/// The most actuator links that can be bound to one topic. A registration that would add one more is refused.
pub const MAX_LINKS_TO_TOPIC: i64 = 10_000;
/// How long a value with Max-Age 0 can still be sent as a command to a device that is awake.
pub const TRANSIENT_SECONDS: u32 = 2;
/// The lifetime of a registration that names none, in seconds: 25 hours (RFC 9176 5).
const DEFAULT_LIFETIME: u32 = 90_000;
/// The most bytes in the attributes of one registration. A request that would exceed it is refused.
const MAX_ATTRIBUTE_BYTES: usize = 1024;

/// A device's entry in the directory. A device has at most one.
#[derive(Clone, Debug)]
pub struct Registration {
    /// The id is random, so that it reveals nothing about other tenants.
    pub id: i64,
    pub name: String,
    /// The session that last registered or refreshed. The broker sends its requests to the device only over this
    /// session.
    pub session: SessionId,
    /// The seconds for which the registration lasts after a refresh.
    pub lifetime: u32,
    pub expires: Timestamp,
    /// The base URI that the device has named, if any.
    pub base: Option<String>,
    /// The base URI that is made from the device's source address.
    pub source: String,
    pub attributes: Attributes,
    /// The device's links in link format. Only the `api` layer parses them.
    pub links: String,
}

/// A registration's attributes by name. A name may occur several times, and without a value.
pub type Attributes = BTreeMap<String, Vec<Option<String>>>;

impl Registration {
    /// Makes a registration that has no session and no expiry yet. The first [`Self::refresh`] sets both.
    pub fn new(id: i64, name: &str, links: &str) -> Self {
        Self {
            id,
            name: name.into(),
            session: SessionId::default(),
            lifetime: DEFAULT_LIFETIME,
            expires: Timestamp(0),
            base: None,
            source: String::new(),
            attributes: Attributes::new(),
            links: links.into(),
        }
    }

    /// Applies a registration update (RFC 9176 5.3.1). Parameters that the update leaves out keep their values.
    pub fn refresh(
        mut self,
        parameters: &RegistrationParams,
        session: SessionId,
        now: Timestamp,
    ) -> Result<Self, BrokerError> {
        let RegistrationParams { lifetime, base, source, attributes } = parameters.clone();
        self.attributes.extend(attributes);
        if attribute_bytes(&self.attributes) > MAX_ATTRIBUTE_BYTES {
            return Err(BrokerError::TooManyAttributes(MAX_ATTRIBUTE_BYTES));
        }
        let lifetime = lifetime.unwrap_or(self.lifetime);
        let base = base.or(self.base);
        Ok(Self { session, lifetime, expires: now.after_seconds(lifetime), base, source, ..self })
    }

    /// Returns the URI against which the registration's links are resolved.
    pub fn base(&self) -> &str {
        self.base.as_deref().unwrap_or(&self.source)
    }
}

/// Counts each attribute as it is written in a link: `;name=value`.
fn attribute_bytes(attributes: &Attributes) -> usize {
    let mut bytes = 0;
    for (name, values) in attributes {
        for value in values {
            bytes += name.len() + value.as_ref().map_or(0, String::len) + 2;
        }
    }
    bytes
}

/// The parameters in the query of a registration or a refresh. Each field sets the [`Registration`] field of the same
/// name.
///
/// Saved sessions contain this type, so its serialized form may not change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RegistrationParams {
    pub lifetime: Option<u32>,
    pub base: Option<String>,
    pub source: String,
    pub attributes: Attributes,
}

/// What a session asks of the directory.
pub enum DirectoryOp {
    /// Creates or replaces the device's registration together with its bindings. If one binding is refused, nothing
    /// changes.
    Register {
        parameters: RegistrationParams,
        links: String,
        bindings: Vec<Binding>,
    },
    Refresh {
        id: i64,
        parameters: RegistrationParams,
    },
    Unregister {
        id: i64,
    },
    /// Fetches the oldest command that waits for the device.
    NextCommand {
        /// The command that the device has answered, which is taken off its queue first.
        answered: Option<CommandId>,
        /// The links whose queues are to be skipped.
        skipped_links: Vec<i64>,
        /// When the device woke up. A command with Max-Age 0 is fetched only if it was published after that.
        woke_at: Option<Timestamp>,
    },
}

/// Ties one link of a registration to a topic.
pub struct Binding {
    /// The permit names the topic, and proves that the policy allows the action that `kind` needs on it.
    pub permit: Permit,
    pub format: Option<u16>,
    pub kind: BindingKind,
}

impl Binding {
    pub fn key(&self) -> TopicKey {
        TopicKey::of(&self.permit)
    }

    /// Returns the resource that gets the topic's commands, if the link is an actuator.
    pub fn target(&self) -> Option<&str> {
        match &self.kind {
            BindingKind::Actuator(target) => Some(target),
            BindingKind::Host(_) | BindingKind::Sensor => None,
        }
    }
}

/// What a link does with the topic that it is bound to.
pub enum BindingKind {
    /// The broker hosts the topic for the device. If the topic is missing and the link has a format, the topic is
    /// created with these link attributes.
    Host(Box<str>),
    /// The values of the device's resource are published to the topic.
    Sensor,
    /// The topic's values are queued as commands for the device's resource with this target.
    Actuator(String),
}

/// A published value that is queued for one actuator link. The broker delivers it to the device in a PUT.
#[derive(Clone, Debug)]
pub struct Command {
    pub id: CommandId,
    pub topic: TopicPath,
    /// The target of the actuator link, which is the URI that the PUT goes to.
    pub target: String,
    pub format: u16,
    pub payload: Bytes,
    pub expires: Option<Timestamp>,
}

/// Names a command in the queue of one link. Saved sessions contain it, so its serialized form may not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommandId {
    /// The id of the link's row in the `bindings` table.
    pub link: i64,
    /// The command's sequence number, which rises with each command that is queued.
    pub number: i64,
}
