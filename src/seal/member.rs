//! A member of a group, which accepts bundles from the owner, and seals and opens payloads.

use std::{fs::File, io, os::unix::fs::MetadataExt};

use anyhow::anyhow;
use data_encoding::HEXLOWER;
use openssl::sha::sha256;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteArray;

use super::{
    bundle::{Bundle, GroupId, GroupKey, Publisher, SenderPrefix, bundle_topic},
    cipher::{Algorithm, ContentKey, additional_data},
    envelope::{self, Envelope},
    error::SealError,
    replay::{Repeat, ReplayHistory, SenderPosition},
    signer::{PublicIdentity, Signer},
    state::{Lock, StateDir},
};
use crate::{
    model::{identity::PublicKey, path::TopicPath},
    pki::IdentityDir,
    util::{file::touch, random},
};

// These name the member's state files, and their locks.
const MEMBER_FILE: &str = "member";
const COUNTER: &str = "counter";
const SEEN: &str = "seen";

/// How many of a group's keys a member keeps, for values that were sealed before a rekey. Older keys are dropped.
const KEPT_KEYS: usize = 1024;
/// The last sequence number that fits a nonce. After it, the member starts over under a new sender id.
const MAX_SEQUENCE: u64 = (1 << 40) - 1;

/// One identity's membership of one group. Pass the current bundle to [`Self::accept_bundle`] before each
/// [`Self::seal`] or [`Self::open`], so that rekeys and removals are known.
///
/// All state is in files, so several processes can use one identity at once.
pub struct Member {
    signer: Signer,
    group: String,
    owner: PublicKey,
    state: StateDir,
}

/// The content of the `member` file: the newest bundle that was accepted, and the older keys. The first bundle sets
/// `owner` and `id` for good, and every later one has to match them.
#[derive(Serialize, Deserialize)]
pub(super) struct MemberState {
    owner: PublicKey,
    id: GroupId,
    version: u64,
    /// Every bundle has its own ephemeral key, so this tells whether a bundle is the very one that was accepted
    /// last.
    ephemeral: PublicKey,
    alg: Algorithm,
    removed: bool,
    sender: Option<SenderPrefix>,
    publishers: Vec<Publisher>,
    /// The group's keys, oldest first.
    keys: Vec<GroupKey>,
}

/// The content of the `counter` file, which makes sure that no nonce is used twice.
#[derive(Serialize, Deserialize)]
pub(super) struct Counter {
    /// The four random bytes of the sender id, which follow the prefix from the owner.
    suffix: ByteArray<4>,
    /// The next unused sequence number.
    next: u64,
    /// The inode number, ctime and mtime of the counter's lock file, as the last use left them. No copy or restore can
    /// reproduce a ctime, so a counter that was copied or restored does not match, and is not used again.
    #[serde(rename = "stamp")]
    lock_metadata: [i64; 4],
}

/// The key with which a member seals payloads on one topic, derived from the group's newest key.
struct CurrentKey {
    kid: Vec<u8>,
    key: ContentKey,
    /// The member's sender prefix, or `None` if it may only read.
    prefix: Option<SenderPrefix>,
}

/// The parts of a nonce that the member chooses: the end of its sender id, and a sequence number that it has not used
/// yet.
struct ReservedNumber {
    suffix: ByteArray<4>,
    sequence: u64,
}

/// The plaintext of a sealed payload that has passed every check.
pub struct OpenedPayload {
    pub payload: Vec<u8>,
    pub format: Option<u16>,
    /// The publisher's name, as the owner's bundle gives it.
    pub sender: String,
}

/// What it takes to seal and open on one topic, for a device that has no code for bundles.
pub struct ExportedKey {
    pub kid: Vec<u8>,
    pub key: ContentKey,
    /// A sender id that nobody has used. For a member that may only read, it begins with two zero bytes, which are
    /// never a publisher's prefix.
    pub sender: Vec<u8>,
}

/// The lock on the counter, which sealing needs. It has one holder at a time, so that no sequence number is used twice.
/// Keep it until the payload is published, so that values are sent in the order of their sequence numbers.
pub struct SealingLock(Lock);

impl Member {
    /// Loads the identity and its state for `group`. `owner` is needed until a bundle has been accepted. If it is
    /// given after that, it has to be the same.
    pub fn new(
        identity: &IdentityDir,
        group: &str,
        owner: Option<&PublicIdentity>,
    ) -> Result<Self, SealError> {
        let signer = Signer::read(identity)?;
        let state = StateDir::new(identity, group)?;
        let pinned = state.load::<MemberState>(MEMBER_FILE)?.map(|member_state| member_state.owner);
        let own_key = super::owner::owns(&state)?.then_some(signer.public.key);
        let owner = match (pinned.or(own_key), owner.map(|owner| owner.key)) {
            (Some(pinned), Some(given)) if pinned != given && own_key.is_some() => {
                return Err(SealError::Refused(format!(
                    "this identity owns group {group:?}; leave out --owner"
                )));
            }
            (Some(pinned), Some(given)) if pinned != given => {
                return Err(SealError::Refused(format!(
                    "group {group:?} is pinned to another owner; to start anew, delete {}",
                    state.0.display()
                )));
            }
            (Some(owner), _) | (_, Some(owner)) => owner,
            (None, None) => {
                return Err(anyhow!(
                    "the first use of group {group:?} needs its owner's certificate: --owner CERT.pem"
                )
                .into());
            }
        };
        Ok(Self { signer, group: group.into(), owner, state })
    }

    /// The topic from which this member's bundle is fetched.
    pub fn bundle_topic(&self) -> anyhow::Result<TopicPath> {
        Ok(bundle_topic(&self.group, &self.signer.public.name)?)
    }

    /// Verifies a bundle from the broker, and stores its keys. The broker is not trusted, so a bundle is refused if
    /// it is for another group or member, or is older than the last one.
    pub fn accept_bundle(&self, bytes: &[u8]) -> Result<(), SealError> {
        let bundle = Bundle::verify(bytes, &self.owner)?;
        let refuse = |reason: String| Err(SealError::Bundle(reason));
        if bundle.group != self.group {
            return refuse(format!("it is for another group, {:?}", bundle.group));
        }
        if bundle.member != self.signer.public {
            return refuse(format!(
                "it is for another member, or another certificate, of the name {:?}",
                bundle.member.name
            ));
        }
        let _lock = self.state.lock(MEMBER_FILE)?;
        let (mut keys, mut publishers) = match self.state.load::<MemberState>(MEMBER_FILE)? {
            Some(seen) if seen.id != bundle.id || seen.owner != self.owner => {
                return refuse(format!(
                    "it is for another group of this name; to join that one, delete {}",
                    self.state.0.display()
                ));
            }
            Some(seen) if seen.version > bundle.version => {
                return refuse(format!(
                    "it is version {}, and this member has seen the newer {}",
                    bundle.version, seen.version
                ));
            }
            Some(seen) if seen.ephemeral == bundle.ephemeral => return Ok(()),
            Some(seen) if seen.version == bundle.version => {
                return refuse(format!(
                    "it is not the version {} that this member has seen; the owner's state was restored or copied",
                    seen.version
                ));
            }
            Some(seen) => (seen.keys, seen.publishers),
            None => Default::default(),
        };
        let given = bundle.keys(&self.signer)?;
        let removed = given.is_empty();
        // A stored key is kept only if it is older than all keys in the bundle, so that the bundle's newest key always
        // becomes the current one.
        keys.retain(|old| given.first().is_none_or(|oldest| old.epoch < oldest.epoch));
        keys.extend(given);
        keys.drain(..keys.len().saturating_sub(KEPT_KEYS));
        // A removed member's bundle lists no publishers. The member keeps the old list, so that it can open earlier
        // values, but drops itself from it.
        publishers.retain(|publisher| publisher.key != self.signer.public.key);
        let Bundle { id, version, ephemeral, alg, sender, .. } = bundle;
        let publishers = if removed { publishers } else { bundle.publishers };
        let member_state =
            MemberState { owner: self.owner, id, version, ephemeral, alg, removed, sender, publishers, keys };
        Ok(self.state.save(MEMBER_FILE, &member_state)?)
    }

    /// Returns a function that waits for the [`SealingLock`]. The function blocks, so an asynchronous caller runs
    /// it on another thread.
    pub fn sealing_lock(&self) -> impl FnOnce() -> anyhow::Result<SealingLock> + Send + 'static {
        let state = self.state.clone();
        move || state.lock(COUNTER).map(SealingLock)
    }

    /// Encrypts and signs `plaintext` for `topic`, and returns the envelope. `format` is the plaintext's content
    /// format.
    pub fn seal(
        &self,
        lock: &SealingLock,
        topic: &TopicPath,
        format: u16,
        plaintext: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        let CurrentKey { kid, key, prefix } = self.current_key(topic)?;
        let prefix = prefix.ok_or_else(|| {
            SealError::Refused(format!("this identity is only a reader in group {:?}", self.group))
        })?;
        let ReservedNumber { suffix, sequence } = self.reserve_number(lock)?;
        let sender = [&prefix[..], &suffix[..]].concat();
        let protected = envelope::protected(key.algorithm, format);
        let nonce = key.nonce(&sender, sequence);
        let ciphertext = key.algorithm.seal(&key.key, &nonce, &additional_data(&protected), plaintext)?;
        let signature = self.signer.sign(&envelope::to_countersign(&protected, &ciphertext))?;
        let envelope = Envelope {
            protected: &protected,
            algorithm: key.algorithm,
            format: Some(format),
            kid: &kid,
            sequence,
            sender: &sender,
            signature: &signature,
            ciphertext: &ciphertext,
        };
        Ok(envelope.encode())
    }

    /// Marks a sequence number as used on disk, before anything is sealed under it. A counter that is missing,
    /// damaged, copied or used up is replaced by one with a new random sender id.
    fn reserve_number(&self, SealingLock(Lock(lock_file)): &SealingLock) -> anyhow::Result<ReservedNumber> {
        let found = lock_metadata(lock_file)?;
        let reserved = match self.state.load::<Counter>(COUNTER) {
            Ok(Some(counter)) if counter.lock_metadata == found && counter.next <= MAX_SEQUENCE => {
                ReservedNumber { suffix: counter.suffix, sequence: counter.next }
            }
            _ => ReservedNumber { suffix: random::bytes().into(), sequence: 0 },
        };
        touch(lock_file)?;
        let counter = Counter {
            suffix: reserved.suffix,
            next: reserved.sequence + 1,
            lock_metadata: lock_metadata(lock_file)?,
        };
        self.state.save(COUNTER, &counter)?;
        Ok(reserved)
    }

    /// The current key for `topic`, with a new sender id.
    pub fn export(&self, topic: &TopicPath) -> Result<ExportedKey, SealError> {
        let CurrentKey { kid, key, prefix } = self.current_key(topic)?;
        Ok(ExportedKey {
            kid,
            key,
            sender: [&prefix.unwrap_or_default()[..], &random::bytes::<4>()].concat(),
        })
    }

    fn current_key(&self, topic: &TopicPath) -> Result<CurrentKey, SealError> {
        let member_state = self.member_state()?;
        let newest = member_state.keys.last().filter(|_| !member_state.removed);
        let newest = newest.ok_or_else(|| {
            SealError::Refused(format!("this identity was removed from group {:?}", self.group))
        })?;
        Ok(CurrentKey {
            kid: newest.kid.clone(),
            key: member_state.derive(newest, topic),
            prefix: member_state.sender,
        })
    }

    /// Verifies and decrypts a sealed payload, and checks that it is no replay. `topic` has to be the one that the
    /// caller asked for, and never one that the broker names.
    pub fn open(&self, topic: &TopicPath, sealed: &[u8], repeat: Repeat) -> Result<OpenedPayload, SealError> {
        let envelope = Envelope::parse(sealed).map_err(SealError::Malformed)?;
        let member_state = self.member_state()?;
        let secret =
            member_state.keys.iter().rfind(|key| key.kid == envelope.kid).ok_or(SealError::UnknownKey)?;
        if envelope.algorithm != member_state.alg {
            return Err(SealError::Malformed("its alg is not the group's"));
        }
        let is_sender = |publisher: &&Publisher| {
            envelope.sender.len() == 6 && envelope.sender.starts_with(&publisher.sender[..])
        };
        let publisher = member_state.publishers.iter().find(is_sender).ok_or(SealError::UnknownSender)?;
        if !envelope.is_signed_by(&publisher.key) {
            return Err(SealError::BadSignature);
        }
        let key = member_state.derive(secret, topic);
        let nonce = key.nonce(envelope.sender, envelope.sequence);
        let aad = additional_data(envelope.protected);
        let payload =
            key.algorithm.open(&key.key, &nonce, &aad, envelope.ciphertext).ok_or(SealError::NotAuthentic)?;
        let position = SenderPosition {
            sender: envelope.sender.into(),
            epoch: secret.epoch,
            sequence: envelope.sequence,
        };
        self.check_replay(topic, position, repeat)?;
        Ok(OpenedPayload { payload, format: envelope.format, sender: publisher.name.clone() })
    }

    /// Refuses an authentic payload that is a replay, and otherwise records it on disk. Each topic has its own file.
    fn check_replay(
        &self,
        topic: &TopicPath,
        position: SenderPosition,
        repeat: Repeat,
    ) -> Result<(), SealError> {
        let _lock = self.state.lock(SEEN)?;
        let file = format!("{SEEN}-{}", HEXLOWER.encode(&sha256(topic.as_str().as_bytes())));
        let mut history: ReplayHistory = self.state.load(&file)?.unwrap_or_default();
        let has_changed = history.accept(position, repeat)?;
        if has_changed {
            self.state.save(&file, &history)?;
        }
        Ok(())
    }

    /// Reads the `member` file. It is read for each use, since another process of the same identity may have
    /// accepted a newer bundle.
    fn member_state(&self) -> Result<MemberState, SealError> {
        let member_state = self
            .state
            .load::<MemberState>(MEMBER_FILE)?
            .filter(|member_state| member_state.owner == self.owner);
        Ok(member_state.ok_or_else(|| {
            anyhow!("the state in {} has gone; run the command again", self.state.0.display())
        })?)
    }
}

impl MemberState {
    fn derive(&self, key: &GroupKey, topic: &TopicPath) -> ContentKey {
        ContentKey::derive(&key.secret, &self.id[..], &key.kid, self.alg, topic)
    }
}

/// Reads the values for [`Counter::lock_metadata`].
fn lock_metadata(lock_file: &File) -> io::Result<[i64; 4]> {
    let metadata = lock_file.metadata()?;
    Ok([metadata.ino().cast_signed(), metadata.ctime(), metadata.ctime_nsec(), metadata.mtime_nsec()])
}
