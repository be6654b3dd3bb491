//! The CAs that tenants trust for their devices (`anchors`), and those that devices trust for the broker
//! (`broker_authority`).
//!
//! A tenant's CA is either one that coapost made, whose key is stored encrypted, or an external one without a key.

use std::sync::Arc;

use openssl::x509::X509;
use sqlx::FromRow;

use super::{
    tenants::Tenant,
    transaction::{Changed, Connection, ControlTransaction},
};
use crate::{
    model::identity::TenantId,
    pki::{self, Anchor, Anchors, KeyPair},
    store::postgres::{
        Store,
        advisory_locks::{LOCK_CLASS, TRUST_LOCK},
        statement::{Rows, Scalar, Statement, statements},
    },
};

statements! {
    const SELECT_OF_TENANT: Rows<TrustedRow> =
        "SELECT id, certificate, sealed_key IS NULL AS is_external FROM anchors WHERE tenant_id = $1 ORDER BY id";

    const SELECT_ALL: Rows<AnchorRow> = "SELECT id, tenant_id, subject_hash, certificate FROM anchors";

    /// Reads every external CA, and the others that have one of the key hashes `$1` or one of the subject hashes `$2`.
    const SELECT_RELATED: Rows<RelatedRow> = "
        SELECT a.tenant_id, t.name, a.certificate FROM anchors a JOIN tenants t ON t.id = a.tenant_id
        WHERE a.key_hash = ANY ($1) OR a.subject_hash = ANY ($2) OR a.sealed_key IS NULL";

    const SELECT_SIGNING_KEYS: Rows<SigningKeyRow> =
        "SELECT certificate, sealed_key FROM anchors WHERE tenant_id = $1 AND sealed_key IS NOT NULL ORDER BY id DESC";

    const INSERT: Statement =
        "INSERT INTO anchors (tenant_id, certificate, subject_hash, key_hash, sealed_key) VALUES ($1, $2, $3, $4, $5)";

    const LOCK: Statement = "SELECT pg_advisory_xact_lock($1, $2)";

    const SELECT_EXTERNAL_BROKER_CA: Scalar<Option<Vec<u8>>> = "SELECT brought FROM broker_authority";

    const UPDATE_EXTERNAL_BROKER_CA: Statement =
        "UPDATE broker_authority SET brought = $1 WHERE brought IS DISTINCT FROM $1";
}

/// A CA that a tenant trusts.
pub struct TrustedCa {
    pub id: i64,
    pub certificate: X509,
    /// The tenant runs this CA itself, and coapost has no key for it.
    pub is_external: bool,
}

/// A trusted CA together with the tenant that trusts it.
pub struct TenantCa {
    pub tenant: TenantId,
    pub tenant_name: String,
    pub certificate: X509,
}

#[derive(FromRow)]
struct TrustedRow {
    id: i64,
    certificate: Vec<u8>,
    is_external: bool,
}

/// A trust anchor as a broker needs it to verify chains.
#[derive(FromRow)]
pub(super) struct AnchorRow {
    id: i64,
    pub tenant_id: i64,
    subject_hash: i64,
    certificate: Vec<u8>,
}

impl AnchorRow {
    pub fn into_anchor(self) -> Arc<Anchor> {
        Arc::new(Anchor::new(self.id, TenantId(self.tenant_id), self.subject_hash as u32, self.certificate))
    }
}

#[derive(FromRow)]
struct RelatedRow {
    tenant_id: i64,
    name: String,
    certificate: Vec<u8>,
}

#[derive(FromRow)]
struct SigningKeyRow {
    certificate: Vec<u8>,
    sealed_key: Vec<u8>,
}

/// Returns the CAs that a tenant trusts, oldest first.
pub async fn list(connection: &mut Connection, tenant: &Tenant) -> anyhow::Result<Vec<TrustedCa>> {
    let rows = SELECT_OF_TENANT.query().bind(tenant.id().0).fetch_all(connection).await?;
    let parse = |row: TrustedRow| {
        Ok(TrustedCa {
            id: row.id,
            certificate: X509::from_der(&row.certificate)?,
            is_external: row.is_external,
        })
    };
    rows.into_iter().map(parse).collect()
}

/// Returns the anchors of all tenants, as a broker would use them to verify a chain.
pub async fn all_anchors(connection: &mut Connection) -> anyhow::Result<Anchors> {
    let rows = SELECT_ALL.query().fetch_all(connection).await?;

    Ok(rows.into_iter().map(AnchorRow::into_anchor).collect())
}

/// Waits until no other change is adding an external CA, and keeps other changes from adding one until the transaction
/// ends.
pub async fn lock_external_cas(transaction: &mut ControlTransaction<'_>) -> anyhow::Result<()> {
    LOCK.query().bind(LOCK_CLASS).bind(TRUST_LOCK).execute(transaction.connection()).await?;
    Ok(())
}

/// Returns the CAs of any tenant that could share a key or a chain with one of `certificates`. These are all external
/// CAs, and each CA that coapost made which has the key of one of them, or which one of them names as its issuer.
pub async fn possibly_related(
    connection: &mut Connection,
    certificates: &[X509],
) -> anyhow::Result<Vec<TenantCa>> {
    let mut key_hashes = Vec::new();
    let mut issuer_hashes = Vec::new();
    for certificate in certificates {
        key_hashes.push(pki::key_hash(certificate)?);
        issuer_hashes.push(i64::from(certificate.issuer_name_hash()));
    }
    let query = SELECT_RELATED.query().bind(key_hashes).bind(issuer_hashes);
    let parse = |row: RelatedRow| {
        let certificate = X509::from_der(&row.certificate)?;
        Ok(TenantCa { tenant: TenantId(row.tenant_id), tenant_name: row.name, certificate })
    };
    query.fetch_all(connection).await?.into_iter().map(parse).collect()
}

/// Returns the newest CA that coapost made for the tenant, with its key. It is `None` if all its CAs are external.
pub async fn signing_ca(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
) -> anyhow::Result<Option<KeyPair>> {
    let query = SELECT_SIGNING_KEYS.query().bind(tenant.id().0);
    let Some(row) = query.fetch_optional(transaction.connection()).await? else { return Ok(None) };
    transaction.store.vault.open_key_pair(&ca_purpose(tenant), &row.certificate, &row.sealed_key).map(Some)
}

/// Makes the tenant trust a CA, and stores the CA's key encrypted.
pub async fn insert_with_key(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    ca: &KeyPair,
) -> anyhow::Result<()> {
    let sealed_key = transaction.store.vault.seal_key(&ca_purpose(tenant), ca)?;
    insert(transaction, tenant, &ca.certificate, Some(sealed_key)).await
}

/// Makes the tenant trust a CA whose key it keeps itself.
pub async fn insert_external(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    certificate: &X509,
) -> anyhow::Result<()> {
    insert(transaction, tenant, certificate, None).await
}

async fn insert(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    certificate: &X509,
    sealed_key: Option<Vec<u8>>,
) -> anyhow::Result<()> {
    INSERT
        .query()
        .bind(tenant.id().0)
        .bind(certificate.to_der()?)
        .bind(i64::from(certificate.subject_name_hash()))
        .bind(pki::key_hash(certificate)?)
        .bind(sealed_key)
        .execute(transaction.connection())
        .await?;
    transaction.mark(Changed::Trust(tenant.id()));
    Ok(())
}

/// Returns the top of the chain of the external certificate that the broker presents, if it presents one.
pub async fn external_broker_ca(connection: &mut Connection) -> anyhow::Result<Option<X509>> {
    let der = SELECT_EXTERNAL_BROKER_CA.query().fetch_one(connection).await?;
    Ok(der.map(|der| X509::from_der(&der)).transpose()?)
}

/// Records what [`external_broker_ca`] returns. A broker calls this whenever it loads its certificate.
pub async fn set_external_broker_ca(store: &Store, ca: Option<&X509>) -> anyhow::Result<()> {
    let der = ca.map(|ca| ca.to_der()).transpose()?;
    UPDATE_EXTERNAL_BROKER_CA.query().bind(der).execute(&store.pool).await?;
    Ok(())
}

/// The associated data under which a tenant's CA key is encrypted. Stored keys open only with this exact text.
fn ca_purpose(tenant: &Tenant) -> String {
    format!("CA of tenant {}", tenant.id().0)
}
