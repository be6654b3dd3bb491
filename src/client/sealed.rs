//! End-to-end encryption ("sealing") of the payloads that a [`Client`] publishes and receives. `crate::seal` has the
//! cryptography and the local state, and this file moves its bundles through the broker. A bundle is the message in
//! which a group's owner gives one member the group's keys.

use anyhow::Context;
use bytes::Bytes;

use super::{error::ClientError, session::Client, target::topic_options};
use crate::{
    coap::{Code, Message, Options, Token},
    model::{format::DEFAULT_FORMAT, path::TopicPath},
    seal::{AddressedBundle, BUNDLE_FORMAT, Member, OpenedPayload, Owner, Repeat, envelope},
};

/// One member's view of a sealing group, which it keeps current by fetching its bundle before each use.
///
/// [`Self::publish`] and [`Self::open`] fetch the bundle themselves. To open many values with one fetch, call
/// [`Self::refresh_with_retries`] after they have arrived, and then [`Self::open_without_refresh`] for each.
pub struct SealingGroup {
    pub member: Member,
    /// The ETags of the bundle that was accepted last. With them the broker answers 2.03 Valid if nothing is new.
    bundle_etags: Vec<Token>,
}

impl SealingGroup {
    pub fn new(member: Member) -> Self {
        Self { member, bundle_etags: vec![] }
    }

    /// Asks the broker for a newer bundle. If the broker has no bundle at all, this fails, so that nothing is
    /// sealed or opened with keys that may have been replaced.
    pub async fn refresh(&mut self, client: &mut Client) -> anyhow::Result<()> {
        let topic = self.member.bundle_topic()?;
        let options = Options { etags: self.bundle_etags.clone(), ..topic_options(&topic) };
        let response = match client.request_with_retries(Code::GET, &options, Bytes::new()).await {
            Ok(response) => response,
            Err(error @ ClientError::Response { code: Code::NOT_FOUND, .. }) => {
                return Err(error).context(format!(
                    "cannot get the bundle at {topic}; the group's owner has not added this identity, or the \
                     bundle is lost and a rekey brings it back"
                ));
            }
            Err(error) => return Err(error).context(format!("cannot get the bundle at {topic}")),
        };
        let is_unchanged = response.code == Code::VALID && !self.bundle_etags.is_empty();
        if !is_unchanged {
            self.member.accept_bundle(&response.payload)?;
            self.bundle_etags = response.options.etags;
        }
        Ok(())
    }

    /// Like [`Self::refresh`], but a client with subscriptions waits for a broker that is down. A subscription
    /// does not deliver a value twice, so giving up would lose the value that is about to be opened.
    pub async fn refresh_with_retries(&mut self, client: &mut Client) -> anyhow::Result<()> {
        while let Err(error) = self.refresh(client).await {
            let should_retry = match error.downcast_ref::<ClientError>() {
                Some(client_error) => client.prepare_retry(client_error).await?,
                None => false,
            };
            if !should_retry {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Seals `plaintext` for `topic` and publishes it. Of `options`, only the plaintext's format and the Max-Age
    /// are used.
    pub async fn publish(
        &mut self,
        client: &mut Client,
        topic: &TopicPath,
        options: Options,
        plaintext: &[u8],
    ) -> anyhow::Result<Message> {
        // The lock is held until the broker has answered, so that values arrive in the order of their sequence numbers.
        let lock = tokio::task::spawn_blocking(self.member.sealing_lock()).await??;
        self.refresh(client).await?;
        let sealed = self.member.seal(&lock, topic, options.format.unwrap_or(DEFAULT_FORMAT), plaintext)?;
        let options =
            Options { format: Some(envelope::FORMAT), max_age: options.max_age, ..topic_options(topic) };
        Ok(client.send(Code::PUT, &options, sealed.into()).await?)
    }

    /// Opens a value that has just arrived. The bundle is fetched after the value, so it reflects every rekey
    /// and every removal that came before the value.
    pub async fn open(
        &mut self,
        client: &mut Client,
        topic: &TopicPath,
        sealed: &[u8],
        repeat: Repeat,
    ) -> anyhow::Result<OpenedPayload> {
        self.refresh_with_retries(client).await?;
        self.open_without_refresh(topic, sealed, repeat)
    }

    /// Opens a value that arrived before the last [`Self::refresh_with_retries`].
    pub fn open_without_refresh(
        &self,
        topic: &TopicPath,
        sealed: &[u8],
        repeat: Repeat,
    ) -> anyhow::Result<OpenedPayload> {
        self.member.open(topic, sealed, repeat).with_context(|| format!("the value of {topic} does not open"))
    }
}

/// Commits an owner's change to its group, and publishes a new bundle for every member whose bundle on the broker is
/// out of date. Returns how many were published. After a failure those members stay marked as pending, and the owner's
/// next command publishes their bundles.
pub async fn distribute(client: &mut Client, owner: &mut Owner) -> anyhow::Result<usize> {
    // The owner's own published bundle shows whether the local state is an outdated copy. A new group has none.
    match client
        .request_with_retries(Code::GET, &topic_options(&owner.own_bundle_topic()?), Bytes::new())
        .await
    {
        Ok(published) => owner.check_against(&published.payload)?,
        Err(error) if is_permanent_rejection(&error) => {}
        Err(error) => return Err(error.into()),
    }
    let mut published = 0;
    let mut failures = Vec::new();
    for delivery in owner.commit()? {
        let AddressedBundle { topic, bundle } = delivery?;
        let options = Options { format: Some(BUNDLE_FORMAT), ..topic_options(&topic) };
        match client.request_with_retries(Code::PUT, &options, bundle.into()).await {
            Ok(_) => published += 1,
            // One topic that the broker rejects must not stop the new key from reaching all other members.
            Err(error) if is_permanent_rejection(&error) => failures.push((topic, error)),
            Err(error) => {
                failures.push((topic, error));
                break;
            }
        }
    }
    let others = if failures.len() > 1 { format!(" and {} more", failures.len() - 1) } else { String::new() };
    if let Some((topic, error)) = failures.into_iter().next() {
        return Err(error).context(format!(
            "cannot publish {topic}{others}, so not every member knows of the change; remove the cause and run \
             this command again"
        ));
    }
    owner.delivered()?;
    Ok(published)
}

/// Whether the broker answered 4.xx without saying when to try again.
fn is_permanent_rejection(error: &ClientError) -> bool {
    matches!(error, ClientError::Response { code, retry_after: None, .. } if code.class() == 4)
}
