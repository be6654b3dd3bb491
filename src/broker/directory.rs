//! Registrations in a tenant's directory, and the queues of commands that hang on them.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{BrokerError, TopicKey, key_of};
use crate::{
    model::{identity::SessionId, path::TopicPath},
    policy::Permit,
    util::time::Timestamp,
};

/// A device's rights to the directory are those to the child of this topic that has its name.
pub const DIRECTORY: &str = "$rd";
/// The most commands that wait for one link.
pub const QUEUE_LENGTH: i64 = 100;
/// The most links that take commands from one topic.
pub const MAX_LINKS_TO_TOPIC: i64 = 10_000;
/// For how long a value with Max-Age 0 can still be sent to a device that is awake.
pub const TRANSIENT_SECONDS: u32 = 2;
/// RFC 9176 5: 25 hours.
const DEFAULT_LIFETIME: u32 = 90_000;
const MAX_ATTRIBUTE_BYTES: usize = 1024;

/// Each name with its values.
pub type Attributes = BTreeMap<String, Vec<Option<String>>>;

/// A device has at most one.
#[derive(Clone, Debug)]
pub struct Registration {
    /// Random, so that it tells nothing of other tenants.
    pub id: i64,
    pub name: String,
    /// The one that refreshed it last. No other carries requests to the device.
    pub session: SessionId,
    pub lifetime: u32,
    pub expires: Timestamp,
    /// The base that the device has named, and the one that its address stands for.
    pub base: Option<String>,
    pub source: String,
    pub attributes: Attributes,
    /// The broker does not read them.
    pub links: String,
}

/// What a request says about its registration.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RegistrationParams {
    pub lifetime: Option<u32>,
    pub base: Option<String>,
    pub source: String,
    pub attributes: Attributes,
}

/// What a session asks of the directory.
pub enum DirectoryOp {
    /// All of it is done, or nothing.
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
    /// Takes an answered command off its queue, and gives the oldest of those that are left. One with Max-Age 0
    /// counts only if it came after the device `woke`.
    Next {
        answered: Option<CommandId>,
        held: Vec<i64>,
        woke: Option<Timestamp>,
    },
}

/// A topic that a link binds. The permit is for what the link does there.
pub struct Binding {
    pub permit: Permit,
    pub format: Option<u16>,
    pub purpose: BindingKind,
}

impl Binding {
    pub fn key(&self) -> TopicKey {
        key_of(&self.permit)
    }
}

pub enum BindingKind {
    /// The topic is created, with these attributes, if it is missing and has a format.
    Host(Box<str>),
    /// The device's values will be published there.
    Sensor,
    /// Its values are queued for this resource of the device.
    Actuator(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommandId {
    pub link: i64,
    pub number: i64,
}

/// A value on its way to a resource of a device.
#[derive(Clone, Debug)]
pub struct Command {
    pub id: CommandId,
    pub topic: TopicPath,
    pub target: String,
    pub format: u16,
    pub payload: Bytes,
    pub expires: Option<Timestamp>,
}

impl Registration {
    /// It still needs its first [`Self::refresh`].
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

    /// RFC 9176 5.3.1.
    pub fn refresh(
        mut self,
        parameters: &RegistrationParams,
        session: SessionId,
        now: Timestamp,
    ) -> Result<Self, BrokerError> {
        let RegistrationParams { lifetime, base, source, attributes } = parameters.clone();
        self.attributes.extend(attributes);
        let sizes = self.attributes.iter().flat_map(|(name, values)| {
            values.iter().map(|value| name.len() + value.as_ref().map_or(0, String::len) + 2)
        });
        if sizes.sum::<usize>() > MAX_ATTRIBUTE_BYTES {
            return Err(BrokerError::TooManyAttributes(MAX_ATTRIBUTE_BYTES));
        }
        let (lifetime, base) = (lifetime.unwrap_or(self.lifetime), base.or(self.base));
        Ok(Self { session, lifetime, expires: now.after_seconds(lifetime), base, source, ..self })
    }

    pub fn base(&self) -> &str {
        self.base.as_deref().unwrap_or(&self.source)
    }
}
