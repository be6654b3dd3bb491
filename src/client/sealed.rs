//! Sealing over a session: fetches a member's bundle before each use, and publishes an owner's.

use anyhow::Context;
use bytes::Bytes;

use super::{Client, ClientError, topic_options};
use crate::{
    coap::{Code, Message, Options, Token},
    model::{format::DEFAULT_FORMAT, path::TopicPath},
    seal::{BUNDLE_FORMAT, Delivery, Member, Opened, Owner, Repeat, envelope},
};

pub struct Group {
    pub member: Member,
    /// Of the bundle that was last taken.
    etags: Vec<Token>,
}

impl Group {
    pub fn new(member: Member) -> Self {
        Self { member, etags: vec![] }
    }

    /// Looks for a newer bundle. If the broker has none to show, nothing is sealed or opened.
    pub async fn refresh(&mut self, client: &mut Client) -> anyhow::Result<()> {
        let topic = self.member.bundle_topic()?;
        let options = Options { etags: self.etags.clone(), ..topic_options(&topic) };
        let found = client.persist(Code::GET, &options, Bytes::new()).await.map_err(|error| {
            let hint = match error {
                ClientError::Response { code: Code::NOT_FOUND, .. } => {
                    "; the group's owner has not added this identity, or the bundle is lost and a rekey brings it back"
                }
                _ => "",
            };
            anyhow::Error::from(error).context(format!("cannot get the bundle at {topic}{hint}"))
        })?;
        if found.code != Code::VALID || self.etags.is_empty() {
            self.member.take_bundle(&found.payload)?;
            self.etags = found.options.etags;
        }
        Ok(())
    }

    /// `options` may have the plaintext's format, and a Max-Age.
    pub async fn publish(
        &mut self,
        client: &mut Client,
        topic: &TopicPath,
        options: Options,
        plaintext: &[u8],
    ) -> anyhow::Result<Message> {
        let turn = tokio::task::spawn_blocking(self.member.turn()).await??;
        self.refresh(client).await?;
        let sealed = self.member.seal(&turn, topic, options.format.unwrap_or(DEFAULT_FORMAT), plaintext)?;
        let options =
            Options { format: Some(envelope::FORMAT), max_age: options.max_age, ..topic_options(topic) };
        Ok(client.send(Code::PUT, &options, sealed.into()).await?)
    }

    /// The bundle is fetched after the value, so it knows of every rekey and removal that came before that.
    pub async fn open(
        &mut self,
        client: &mut Client,
        topic: &TopicPath,
        sealed: &[u8],
        repeat: Repeat,
    ) -> anyhow::Result<Opened> {
        self.catch_up(client).await?;
        self.open_fetched(topic, sealed, repeat)
    }

    /// A subscription does not bring a value again, so this waits for a broker that is away.
    pub async fn catch_up(&mut self, client: &mut Client) -> anyhow::Result<()> {
        while let Err(error) = self.refresh(client).await {
            if !client.recover(error.downcast_ref()).await? {
                return Err(error);
            }
        }
        Ok(())
    }

    /// For a value that came before the last [`Self::catch_up`].
    pub fn open_fetched(&self, topic: &TopicPath, sealed: &[u8], repeat: Repeat) -> anyhow::Result<Opened> {
        self.member.open(topic, sealed, repeat).with_context(|| format!("the value of {topic} does not open"))
    }
}

/// Stores an owner's change and publishes the bundles that are owed. Returns how many.
pub async fn distribute(client: &mut Client, owner: &mut Owner) -> anyhow::Result<usize> {
    match client.persist(Code::GET, &topic_options(&owner.own_topic()?), Bytes::new()).await {
        Err(error) if is_refusal(&error) => {}
        published => owner.check_against(&published?.payload)?,
    }
    let (mut count, mut failures) = (0, Vec::new());
    for delivery in owner.commit()? {
        let Delivery { topic, bundle } = delivery?;
        let options = Options { format: Some(BUNDLE_FORMAT), ..topic_options(&topic) };
        let Err(error) = client.persist(Code::PUT, &options, bundle.into()).await else {
            count += 1;
            continue;
        };
        // One topic that is refused must not keep a rekey from everyone else.
        let goes_on = is_refusal(&error);
        failures.push((topic, error));
        if !goes_on {
            break;
        }
    }
    let others = if failures.len() > 1 { format!(" and {} more", failures.len() - 1) } else { String::new() };
    match failures.into_iter().next() {
        None => owner.delivered().map(|()| count),
        Some((topic, error)) => Err(error).context(format!("cannot publish {topic}{others}, so not every member knows of the change; remove the cause and run this command again")),
    }
}

fn is_refusal(error: &ClientError) -> bool {
    matches!(error, ClientError::Response { code, retry_after: None, .. } if code.class() == 4)
}
