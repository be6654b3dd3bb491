//! Sealing (encrypting and signing) and opening (verifying and decrypting) payloads end to end, as a member of a group.

use std::path::Path;

use super::{
    client::{Client, Value},
    error::{Error, IntoPublic},
    topic::parse_topic,
};
pub use crate::seal::Repeat;
use crate::{
    client,
    coap::Options,
    pki::IdentityDir,
    seal::{Member, OpenedPayload, PublicIdentity},
};

/// An identity's membership of a group that `coapost group` manages.
///
/// Each call first asks the broker for a newer bundle, in which the group's owner publishes the keys for this member.
/// The pinned owner, the sequence number and the record of accepted values are kept in the identity directory, which
/// other processes may use at the same time.
pub struct Group(client::SealingGroup);

impl Group {
    /// `owner` is the file with the owner's certificate. It is needed at the first use, and then pinned.
    pub fn new(name: &str, identity: impl AsRef<Path>, owner: Option<&Path>) -> Result<Self, Error> {
        let owner = owner.map(PublicIdentity::read).transpose().into_public()?;
        let member =
            Member::new(&IdentityDir(identity.as_ref().into()), name, owner.as_ref()).into_public()?;
        Ok(Self(client::SealingGroup::new(member)))
    }

    /// Seals `payload`, whose own content format is `format`, for this topic and publishes it.
    pub async fn publish(
        &mut self,
        client: &mut Client,
        topic: &str,
        format: u16,
        payload: &[u8],
    ) -> Result<(), Error> {
        let options = Options { format: Some(format), ..Options::default() };
        self.0.publish(&mut client.0, &parse_topic(topic)?, options, payload).await.map(drop).into_public()
    }

    /// Verifies and decrypts a value that [`Client::get`] or [`Client::next`] returned. After an error the next value
    /// can still be opened. If the client has subscriptions and the broker is unreachable, the call waits for the
    /// broker, as [`Client::next`] does.
    pub async fn open(
        &mut self,
        client: &mut Client,
        sealed: &Value,
        repeat: Repeat,
    ) -> Result<Value, Error> {
        let opened = self.0.open(&mut client.0, &parse_topic(&sealed.topic)?, &sealed.payload, repeat).await;
        let OpenedPayload { payload, format, sender } = opened.into_public()?;
        Ok(Value { topic: sealed.topic.clone(), format, payload, sender: Some(sender) })
    }
}
