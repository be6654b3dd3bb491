//! `coapost group`, and the flags with which `pub`, `sub` and `get` seal and open.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use data_encoding::HEXLOWER;
use serde_json::json;

use super::{
    client::Broker,
    parse_topic,
    terminal::{self, Terminal, counted},
};
use crate::{
    client::{Group, distribute},
    model::path::TopicPath,
    seal::{Algorithm, Certified, Member, Owner},
};

#[derive(Subcommand)]
pub enum Command {
    /// Create a group, whose owner and first publisher is this identity
    Create {
        #[command(flatten)]
        group: Named,
        /// AES-CCM-16-64-128, which seals up to 65,535 bytes; A128GCM; or ChaCha20/Poly1305
        #[arg(long, default_value_t = Algorithm::Ccm)]
        alg: Algorithm,
    },
    /// Add members, or change what they may do
    Add {
        #[command(flatten)]
        group: Named,
        /// A member's certificate, from a source that you trust; may be repeated
        #[arg(long, required = true, value_name = "CERT.pem")]
        member: Vec<PathBuf>,
        /// They may publish as well as read
        #[arg(long)]
        publisher: bool,
    },
    /// Remove members, and rekey. Whatever they have signed is refused from then on
    Remove {
        #[command(flatten)]
        group: Named,
        /// A member's certificate; may be repeated
        #[arg(long, required = true, value_name = "CERT.pem")]
        member: Vec<PathBuf>,
    },
    /// Give the group a new secret
    Rekey(Named),
    /// Print one topic's key in JSON, with a fresh sender id, for code that does not read bundles
    ExportKey {
        #[command(flatten)]
        group: Named,
        #[arg(long, value_name = "PATH", value_parser = parse_topic)]
        topic: TopicPath,
        /// The certificate of the group's owner. It is needed once, and then pinned
        #[arg(long, value_name = "CERT.pem")]
        owner: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct Named {
    #[command(flatten)]
    broker: Broker,
    /// The group
    name: String,
}

#[derive(Args)]
pub struct Sealing {
    /// Seal or open with this group's key
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// The certificate of the group's owner. It is needed once, and then pinned
    #[arg(long, value_name = "CERT.pem", requires = "group")]
    owner: Option<PathBuf>,
}

impl Sealing {
    pub fn group(&self, broker: &Broker) -> anyhow::Result<Option<Group>> {
        self.group.as_deref().map(|name| join(broker, name, self.owner.as_ref())).transpose()
    }
}

fn join(broker: &Broker, name: &str, owner: Option<&PathBuf>) -> anyhow::Result<Group> {
    let owner = owner.map(|file| Certified::read(file)).transpose()?;
    Ok(Group::new(Member::new(&broker.identity()?, name, owner.as_ref())?))
}

impl Command {
    pub async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        let read =
            |files: &[PathBuf]| files.iter().map(|file| Certified::read(file)).collect::<Result<Vec<_>, _>>();
        match self {
            Self::Create { group, alg } => {
                group.publish(terminal, Owner::create(&group.broker.identity()?, &group.name, alg)?).await
            }
            Self::Add { group, member, publisher } => {
                let (members, mut owner) = (read(&member)?, group.open()?);
                let is_named = |name: &str| members.iter().any(|member| member.name == name);
                let demoted: Vec<&str> = owner
                    .members()
                    .filter(|(name, publishes)| *publishes && !publisher && is_named(name))
                    .map(|(name, _)| name)
                    .collect();
                if !demoted.is_empty() {
                    terminal.confirm(&format!(
                        "stop {} from publishing, and void what they have published (--publisher keeps both)",
                        demoted.join(", ")
                    ))?;
                }
                members.iter().try_for_each(|member| owner.add(member, publisher))?;
                group.publish(terminal, owner).await
            }
            Self::Remove { group, member } => {
                let members = read(&member)?;
                let names: Vec<&str> = members.iter().map(|member| &*member.name).collect();
                terminal.confirm(&format!(
                    "remove {} from group {}, and rekey it",
                    names.join(", "),
                    group.name
                ))?;
                let mut owner = group.open()?;
                owner.remove(&members)?;
                group.publish(terminal, owner).await
            }
            Self::Rekey(group) => {
                let mut owner = group.open()?;
                owner.rekey();
                group.publish(terminal, owner).await
            }
            Self::ExportKey { group, topic, owner } => export(&group, &topic, owner).await,
        }
    }
}

impl Named {
    fn open(&self) -> anyhow::Result<Owner> {
        Ok(Owner::open(&self.broker.identity()?, &self.name)?)
    }

    /// Nothing is stored unless the broker can be reached.
    async fn publish(&self, terminal: &Terminal, mut owner: Owner) -> anyhow::Result<()> {
        let mut client = self.broker.connect().await?;
        let published = distribute(&mut client, &mut owner).await;
        client.close().await;
        let (published, (publishers, readers)) =
            (published?, owner.members().partition::<Vec<_>, _>(|(_, publishes)| *publishes));
        let [publishers, readers] = [publishers, readers]
            .map(|members| members.into_iter().map(|(name, _)| name).collect::<Vec<_>>());
        let text = format!(
            "group {} is at version {}, with {} and {}; published {}",
            self.name,
            owner.version(),
            counted(publishers.len(), "publisher"),
            counted(readers.len(), "reader"),
            counted(published, "bundle")
        );
        let alg = i8::from(owner.algorithm());
        terminal.show(&json!({ "group": self.name, "version": owner.version(), "alg": alg, "publishers": publishers, "readers": readers }), &text)
    }
}

async fn export(named: &Named, topic: &TopicPath, owner: Option<PathBuf>) -> anyhow::Result<()> {
    anyhow::ensure!(!topic.is_root(), "name a topic below /ps");
    let (mut group, mut client) =
        (join(&named.broker, &named.name, owner.as_ref())?, named.broker.connect().await?);
    let refreshed = group.refresh(&mut client).await;
    client.close().await;
    let exported = refreshed.and_then(|()| Ok(group.member.export(topic)?))?;
    terminal::print_json(&json!({
        "alg": i8::from(exported.key.algorithm),
        "kid": HEXLOWER.encode(&exported.kid),
        "key": HEXLOWER.encode(exported.key.key.expose()),
        "base_iv": HEXLOWER.encode(exported.key.base_iv.expose()),
        "sender_id": HEXLOWER.encode(&exported.sender),
    }))
}
