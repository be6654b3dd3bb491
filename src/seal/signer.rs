//! The P-256 keys of owners and members. They are the keys of their certificates, and serve for both signing and
//! key agreement.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use openssl::{
    bn::BigNumContext,
    derive::Deriver,
    ec::{EcGroup, EcKey, EcPoint, PointConversionForm},
    ecdsa::EcdsaSig,
    nid::Nid,
    pkey::{PKey, Private},
    sha::sha256,
    x509::X509Ref,
};
use serde::{Deserialize, Serialize};

use crate::{
    model::identity::{PublicKey, Secret},
    pki::{self, IdentityDir},
};

/// The name and the public key in someone's certificate. The user vouches for the certificate by supplying it, so
/// its issuer is not checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicIdentity {
    pub name: String,
    pub key: PublicKey,
}

impl PublicIdentity {
    /// Reads the one device certificate in `file`. A CA's certificate is never used, because the broker may hold
    /// that key.
    pub fn read(file: &Path) -> anyhow::Result<Self> {
        let mut devices = pki::read_certificates(file)?;
        devices.retain(|certificate| !pki::is_authority(certificate));
        match &devices[..] {
            [only] => Self::of(only),
            [] => Err(anyhow!("it is a CA's certificate; give the device's own, its cert.pem")),
            _ => Err(anyhow!("it holds the certificates of several devices; give each in a file of its own")),
        }
        .with_context(|| format!("cannot use {}", file.display()))
    }

    fn of(certificate: &X509Ref) -> anyhow::Result<Self> {
        let key = pki::p256_key(certificate).context("sealing needs a certificate with a P-256 key")?;
        Ok(Self { name: pki::device_name(certificate).map_err(|reason| anyhow!(reason))?, key })
    }
}

/// The identity of the local owner or member, with its private key.
pub struct Signer {
    pub public: PublicIdentity,
    key: PKey<Private>,
}

impl Signer {
    pub fn read(identity: &IdentityDir) -> anyhow::Result<Self> {
        ensure!(
            !identity.has_psk(),
            "sealing needs a certificate, and {} has a pre-shared key",
            identity.0.display()
        );
        let pair = pki::read_key_pair(&identity.0.join("cert.pem"), &identity.0.join("key.pem"))?;
        Ok(Self { public: PublicIdentity::of(&pair.certificate)?, key: pair.key })
    }

    /// Signs `message` with ES256. The signature is `r` and then `s`, 32 bytes each.
    pub(super) fn sign(&self, message: &[u8]) -> anyhow::Result<Vec<u8>> {
        let signature = EcdsaSig::sign(&sha256(message), &*self.key.ec_key()?)?;
        Ok([signature.r().to_vec_padded(32)?, signature.s().to_vec_padded(32)?].concat())
    }

    /// The ECDH secret between this identity's key and `peer`.
    pub(super) fn agree(&self, peer: &PublicKey) -> anyhow::Result<Secret> {
        agree(&self.key, peer)
    }
}

/// Does ECDH between a new, one-time key and `peer`. Returns the new key's public half, and the secret.
pub fn agree_ephemeral(peer: &PublicKey) -> anyhow::Result<(PublicKey, Secret)> {
    let key = pki::new_key()?;
    let pair = key.ec_key()?;
    let mut scratch = BigNumContext::new()?;
    let point = pair.public_key().to_bytes(pair.group(), PointConversionForm::UNCOMPRESSED, &mut scratch)?;
    Ok((PublicKey(point.try_into().ok().context("the new key is not P-256")?), agree(&key, peer)?))
}

/// Does ECDH. OpenSSL refuses a `peer` that is not a point on the curve.
fn agree(private_key: &PKey<Private>, peer: &PublicKey) -> anyhow::Result<Secret> {
    let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?;
    let mut scratch = BigNumContext::new()?;
    let point = EcPoint::from_bytes(&curve, &peer.0, &mut scratch)?;
    let peer = PKey::from_ec_key(EcKey::from_public_key(&curve, &point)?)?;
    let mut deriver = Deriver::new(private_key)?;
    deriver.set_peer(&peer)?;
    Ok(Secret::new(deriver.derive_to_vec()?))
}
