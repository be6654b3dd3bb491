//! `coapost group`, with which an owner manages a sealing group and a member exports a key.
//!
//! The group's state is in the owner's identity directory. Each change is made to that state in memory. Then
//! [`distribute`] stores it, and publishes it to the members as bundles, from which they get the group's keys.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use clap::{Args, Subcommand};
use data_encoding::HEXLOWER;
use serde_json::json;

use super::{
    arguments::parse_topic,
    client::args::BrokerArgs,
    terminal::{self, Terminal},
};
use crate::{
    client::distribute,
    model::path::TopicPath,
    seal::{Algorithm, MemberRole, Owner, PublicIdentity},
    util::text::counted,
};

#[derive(Subcommand)]
pub enum Command {
    /// Create a group, whose owner and first publisher is this identity
    Create {
        #[command(flatten)]
        group: GroupArgs,
        /// AES-CCM-16-64-128, which seals up to 65,535 bytes; A128GCM; or ChaCha20/Poly1305
        #[arg(long, default_value_t = Algorithm::Ccm)]
        alg: Algorithm,
    },
    /// Add members, or change what they may do
    Add {
        #[command(flatten)]
        group: GroupArgs,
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
        group: GroupArgs,
        /// A member's certificate; may be repeated
        #[arg(long, required = true, value_name = "CERT.pem")]
        member: Vec<PathBuf>,
    },
    /// Give the group a new secret
    Rekey(GroupArgs),
    /// Print one topic's key in JSON, with a fresh sender id, for code that does not read bundles
    ExportKey {
        #[command(flatten)]
        group: GroupArgs,
        #[arg(long, value_name = "PATH", value_parser = parse_topic)]
        topic: TopicPath,
        /// The certificate of the group's owner. It is needed once, and then pinned
        #[arg(long, value_name = "CERT.pem")]
        owner: Option<PathBuf>,
    },
}

impl Command {
    pub async fn run(self, terminal: &Terminal) -> anyhow::Result<()> {
        match self {
            Self::Create { group, alg } => {
                let owner = Owner::create(&group.broker.identity()?, &group.name, alg)?;
                group.publish_change(terminal, owner).await
            }
            Self::Add { group, member, publisher } => {
                let members = read_certificates(&member)?;
                let mut owner = group.load_owner()?;
                if !publisher {
                    confirm_demotions(terminal, &owner, &members)?;
                }
                let role = if publisher { MemberRole::Publisher } else { MemberRole::Reader };
                for member in &members {
                    owner.add(member, role)?;
                }
                group.publish_change(terminal, owner).await
            }
            Self::Remove { group, member } => {
                let members = read_certificates(&member)?;
                let names: Vec<&str> = members.iter().map(|member| &*member.name).collect();
                terminal.confirm(&format!(
                    "remove {} from group {}, and rekey it",
                    names.join(", "),
                    group.name
                ))?;
                let mut owner = group.load_owner()?;
                owner.remove(&members)?;
                group.publish_change(terminal, owner).await
            }
            Self::Rekey(group) => {
                let mut owner = group.load_owner()?;
                owner.rekey();
                group.publish_change(terminal, owner).await
            }
            Self::ExportKey { group, topic, owner } => group.export_key(&topic, owner.as_deref()).await,
        }
    }
}

/// Which group a subcommand is for, and the broker that holds its bundles.
#[derive(Args)]
pub struct GroupArgs {
    #[command(flatten)]
    broker: BrokerArgs,
    /// The group
    name: String,
}

impl GroupArgs {
    fn load_owner(&self) -> anyhow::Result<Owner> {
        Ok(Owner::open(&self.broker.identity()?, &self.name)?)
    }

    /// Stores and publishes the change that was made to `owner`, and prints the group. If the broker cannot be
    /// reached, nothing is stored.
    async fn publish_change(&self, terminal: &Terminal, mut owner: Owner) -> anyhow::Result<()> {
        let bundles = self.broker.with_session(async |client| distribute(client, &mut owner).await).await?;
        let mut publishers = Vec::new();
        let mut readers = Vec::new();
        for (name, is_publisher) in owner.members() {
            if is_publisher {
                publishers.push(name);
            } else {
                readers.push(name);
            }
        }
        let text = format!(
            "group {} is at version {}, with {} and {}; published {}",
            self.name,
            owner.version(),
            counted(publishers.len(), "publisher"),
            counted(readers.len(), "reader"),
            counted(bundles, "bundle")
        );
        let json = json!({
            "group": self.name,
            "version": owner.version(),
            "alg": i8::from(owner.algorithm()),
            "publishers": publishers,
            "readers": readers,
        });
        terminal.show(&json, &text)
    }

    /// Fetches this member's current bundle, and prints the key that it gives for `topic`.
    async fn export_key(&self, topic: &TopicPath, owner_certificate: Option<&Path>) -> anyhow::Result<()> {
        ensure!(!topic.is_root(), "name a topic below /ps");
        let mut group = self.broker.load_group(&self.name, owner_certificate)?;
        self.broker.with_session(async |client| group.refresh(client).await).await?;
        let exported = group.member.export(topic)?;
        terminal::print_json(&json!({
            "alg": i8::from(exported.key.algorithm),
            "kid": HEXLOWER.encode(&exported.kid),
            "key": HEXLOWER.encode(exported.key.key.expose()),
            "base_iv": HEXLOWER.encode(exported.key.base_iv.expose()),
            "sender_id": HEXLOWER.encode(&exported.sender),
        }))
    }
}

fn read_certificates(files: &[PathBuf]) -> anyhow::Result<Vec<PublicIdentity>> {
    files.iter().map(|file| PublicIdentity::read(file)).collect()
}

/// Asks before publishers are added again as mere readers, because that voids what they have published.
fn confirm_demotions(terminal: &Terminal, owner: &Owner, readers: &[PublicIdentity]) -> anyhow::Result<()> {
    let mut demoted = Vec::new();
    for (name, is_publisher) in owner.members() {
        if is_publisher && readers.iter().any(|reader| reader.name == name) {
            demoted.push(name);
        }
    }
    if demoted.is_empty() {
        return Ok(());
    }
    terminal.confirm(&format!(
        "stop {} from publishing, and void what they have published (--publisher keeps both)",
        demoted.join(", ")
    ))
}
