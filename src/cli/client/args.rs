//! The arguments that the commands which act as a device share with each other and with `coapost group`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Args;

use crate::{
    cli::arguments::parse_nonzero_duration,
    client::{self, Client, SealingGroup, Target},
    pki::IdentityDir,
    seal::{Member, PublicIdentity, Repeat},
};

/// Which broker to connect to, and as whom.
#[derive(Args)]
pub struct BrokerArgs {
    /// coaps://HOST[:PORT], and for a topic its path, such as /ps/sensors/t1/temperature. For reading also
    /// /ps/sensors/+/temperature, /ps/sensors/%23 or /streams/NAME?from=earliest
    pub url: Target,
    /// The identity directory that `device add` wrote
    #[arg(long, env = "COAPOST_IDENTITY", value_name = "DIR")]
    identity: PathBuf,
    /// How long to wait for the handshake and for each answer
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse_nonzero_duration)]
    timeout: Duration,
}

impl BrokerArgs {
    /// Connects, runs `work`, and closes the session even if `work` fails.
    pub async fn with_session<T>(
        &self,
        work: impl AsyncFnOnce(&mut Client) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let credentials = client::credentials(&IdentityDir(self.identity.clone()))?;
        let mut client = Client::connect(self.url.clone(), credentials, self.timeout).await?;
        let outcome = work(&mut client).await;
        client.close().await;
        outcome
    }

    /// Returns the identity directory, after checking that it holds usable credentials.
    pub fn identity(&self) -> anyhow::Result<IdentityDir> {
        let directory = IdentityDir(self.identity.clone());
        client::credentials(&directory)?;
        Ok(directory)
    }

    /// Loads this identity's membership of the group `name`. `owner` is the file with the owner's certificate.
    pub fn load_group(&self, name: &str, owner: Option<&Path>) -> anyhow::Result<SealingGroup> {
        let owner = owner.map(PublicIdentity::read).transpose()?;
        Ok(SealingGroup::new(Member::new(&self.identity()?, name, owner.as_ref())?))
    }
}

/// The group, if any, with which values are sealed or opened.
#[derive(Args)]
pub struct SealingArgs {
    /// Seal or open with this group's key
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// The certificate of the group's owner. It is needed once, and then pinned
    #[arg(long, value_name = "CERT.pem", requires = "group")]
    owner: Option<PathBuf>,
}

impl SealingArgs {
    /// Returns `None` without `--group`.
    pub fn load_group(&self, broker: &BrokerArgs) -> anyhow::Result<Option<SealingGroup>> {
        let Some(name) = &self.group else { return Ok(None) };
        broker.load_group(name, self.owner.as_deref()).map(Some)
    }
}

/// How `get` and `sub` open sealed values.
#[derive(Args)]
pub struct OpeningArgs {
    #[command(flatten)]
    sealing: SealingArgs,
    /// Also open values that were accepted before or are older, and remember none
    #[arg(long, requires = "group")]
    replay: bool,
}

/// The sealing group whose keys verify and decrypt ("open") values, and which values it accepts a second time.
pub struct Opener {
    pub group: SealingGroup,
    pub repeat: Repeat,
}

impl OpeningArgs {
    /// Returns `None` without `--group`. `default_repeat` applies unless `--replay` is given.
    pub fn load_opener(&self, broker: &BrokerArgs, default_repeat: Repeat) -> anyhow::Result<Option<Opener>> {
        let repeat = if self.replay { Repeat::Any } else { default_repeat };
        Ok(self.sealing.load_group(broker)?.map(|group| Opener { group, repeat }))
    }
}
