//! Tenants' trust anchors.

use std::sync::Arc;

use openssl::x509::X509;

use super::{tenants::Tenant, transaction::ControlTransaction, verdict::no};
use crate::{
    model::identity::{Serial, TenantId},
    pki::{self, Anchor, Anchors, KeyPair},
    store::postgres::database::Store,
};

/// In place of a serial: all that a CA has signed. A chain through it is refused even if a CA above it is trusted.
const ALL_OF_REMOVED: &[u8] = &[0];
const ALL_OF_REVOKED: &[u8] = &[0, 0];

pub struct TrustedCa {
    pub id: i64,
    pub certificate: X509,
    /// The tenant runs it, and coapost has no key for it.
    pub brought: bool,
}

impl Store {
    pub async fn trusted(&self, tenant: &Tenant) -> anyhow::Result<Vec<TrustedCa>> {
        trusted(&mut *self.pool.acquire().await?, tenant).await
    }

    /// How many devices have a valid certificate on record from `authority`, and no other valid credential.
    pub async fn dependants(&self, tenant: &Tenant, authority: &X509) -> anyhow::Result<i64> {
        let query = "SELECT count(*) FROM (SELECT FROM credential_standing WHERE tenant_id = $1 AND coalesce(least(ends, not_after) > $3, true)
            GROUP BY device_id HAVING bool_and(issuer IS NOT DISTINCT FROM $2)) devices";
        let query = sqlx::query_scalar(query)
            .bind(tenant.id().0)
            .bind(pki::issuer_id(authority)?)
            .bind(crate::util::time::Timestamp::now().0);
        Ok(query.fetch_one(&self.pool).await?)
    }

    /// Notes the top of the chain of a brought certificate, or that the broker presents its own.
    pub async fn set_broker_trust(&self, brought: Option<&X509>) -> anyhow::Result<()> {
        let query = sqlx::query("UPDATE broker_authority SET brought = $1 WHERE brought IS DISTINCT FROM $1");
        query.bind(brought.map(|top| top.to_der()).transpose()?).execute(&self.pool).await?;
        Ok(())
    }
}

impl ControlTransaction<'_> {
    /// Makes a CA for the tenant, and keeps its key.
    pub async fn add_own_authority(&mut self, tenant: &Tenant) -> anyhow::Result<X509> {
        // A common name holds 64 characters. Its random end tells the CAs of a rotation apart.
        let name = format!(
            "{} CA {}",
            tenant.name.chars().take(50).collect::<String>(),
            data_encoding::HEXLOWER.encode(&crate::util::random::bytes::<2>())
        );
        let authority = KeyPair::authority(&name, self.now)?;
        let sealed = self.store.vault.seal_key(&purpose(tenant), &authority)?;
        self.insert_anchor(tenant, &authority.certificate, Some(sealed)).await.map(|()| authority.certificate)
    }

    /// Trusts a CA that the tenant brought, and tells whether it is new. `with` are the others of its file.
    pub async fn add_anchor(
        &mut self,
        tenant: &Tenant,
        certificate: &X509,
        with: &[X509],
    ) -> anyhow::Result<bool> {
        let subject = pki::subject(certificate);
        pki::check_authority(certificate, self.now)
            .map_err(|why| no(format!("certificate \"{subject}\" {why}")))?;
        if certificate.public_key()?.public_eq(&self.store.authority.key) {
            return Err(no("that is the broker's own CA, which signs no devices"));
        }
        let query =
            "SELECT a.tenant_id, t.name, a.certificate FROM anchors a JOIN tenants t ON t.id = a.tenant_id
            WHERE a.key_hash = $1 OR a.subject_hash = ANY ($2) OR a.sealed_key IS NULL";
        let issuers: Vec<i64> =
            with.iter().chain([certificate]).map(|link| link.issuer_name_hash().into()).collect();
        let query = sqlx::query_as(query).bind(pki::key_hash(certificate)?).bind(issuers);
        let rows: Vec<(i64, String, Vec<u8>)> = query.fetch_all(self.connection()).await?;
        for (owner, name, der) in rows {
            let other = X509::from_der(&der)?;
            if TenantId(owner) == tenant.id() {
                if other == *certificate {
                    return Ok(false);
                }
            } else if pki::overlap(certificate, &other, with) {
                let theirs = pki::subject(&other);
                return Err(no(format!(
                    "CA \"{subject}\" overlaps with CA \"{theirs}\" of tenant {name:?}: they share a key, or one signed the other"
                )));
            }
        }
        let known: Vec<X509> =
            self.trusted(tenant).await?.into_iter().map(|ca| ca.certificate).chain(with.to_vec()).collect();
        if self.is_revoked(tenant, certificate, &known).await? {
            return Err(no(format!(
                "CA \"{subject}\", or one above it, is on a revocation list that was imported"
            )));
        }
        let query =
            sqlx::query("DELETE FROM revoked_serials WHERE tenant_id = $1 AND serial = $2 AND issuer = $3");
        query
            .bind(tenant.id().0)
            .bind(ALL_OF_REMOVED)
            .bind(pki::issuer_id(certificate)?)
            .execute(self.connection())
            .await?;
        self.insert_anchor(tenant, certificate, None).await.map(|()| true)
    }

    async fn insert_anchor(
        &mut self,
        tenant: &Tenant,
        certificate: &X509,
        sealed_key: Option<Vec<u8>>,
    ) -> anyhow::Result<()> {
        sqlx::query("INSERT INTO anchors (tenant_id, certificate, subject_hash, key_hash, sealed_key) VALUES ($1, $2, $3, $4, $5)")
            .bind(tenant.id().0)
            .bind(certificate.to_der()?)
            .bind(i64::from(certificate.subject_name_hash()))
            .bind(pki::key_hash(certificate)?)
            .bind(sealed_key)
            .execute(self.connection())
            .await?;
        self.touch_trust(tenant).await
    }

    pub(in crate::store) async fn touch_trust(&mut self, tenant: &Tenant) -> anyhow::Result<()> {
        let query = sqlx::query("UPDATE tenants SET changed = $2, trust_changed = $2 WHERE id = $1");
        query.bind(tenant.id().0).bind(self.version).execute(self.connection()).await?;
        Ok(())
    }

    /// The newest CA that was made for the tenant. `None` if it has only brought its own.
    pub async fn own_authority(&mut self, tenant: &Tenant) -> anyhow::Result<Option<KeyPair>> {
        let query = "SELECT certificate, sealed_key FROM anchors WHERE tenant_id = $1 AND sealed_key IS NOT NULL ORDER BY id DESC";
        let row: Option<(Vec<u8>, Vec<u8>)> =
            sqlx::query_as(query).bind(tenant.id().0).fetch_optional(self.connection()).await?;
        row.map(|(certificate, sealed)| {
            self.store.vault.open_key_pair(&purpose(tenant), &certificate, &sealed)
        })
        .transpose()
    }

    pub async fn trusted(&mut self, tenant: &Tenant) -> anyhow::Result<Vec<TrustedCa>> {
        trusted(self.connection(), tenant).await
    }

    /// Whether an imported list names `authority`, or one of `known` above it.
    pub async fn is_revoked(
        &mut self,
        tenant: &Tenant,
        authority: &X509,
        known: &[X509],
    ) -> anyhow::Result<bool> {
        let (chain, mut issuers, mut serials) =
            (Vec::from_iter(pki::upwards(authority, known)), vec![], vec![]);
        for (place, link) in chain.iter().enumerate() {
            let own = chain.get(place + 1).map(|issuer| pki::serial(link, issuer)).transpose()?;
            for Serial { issuer, number } in own
                .into_iter()
                .chain([Serial { issuer: pki::issuer_id(link)?, number: ALL_OF_REVOKED.into() }])
            {
                issuers.push(issuer);
                serials.push(number.into_vec());
            }
        }
        let query = "SELECT EXISTS (SELECT FROM revoked_serials JOIN unnest($2::int8[], $3::bytea[]) n(issuer, serial)
            USING (issuer, serial) WHERE tenant_id = $1)";
        Ok(sqlx::query_scalar(query)
            .bind(tenant.id().0)
            .bind(issuers)
            .bind(serials)
            .fetch_one(self.connection())
            .await?)
    }

    /// A CA that is `revoked` cannot be added again. If another certificate with its key stays, so do its devices.
    pub async fn remove_anchor(
        &mut self,
        tenant: &Tenant,
        anchor: &TrustedCa,
        revoked: bool,
    ) -> anyhow::Result<()> {
        let query = "
            WITH gone AS (DELETE FROM anchors WHERE id = $1 RETURNING tenant_id, key_hash)
            INSERT INTO revoked_serials (tenant_id, serial, issuer, device_id) SELECT tenant_id, $2, $3, 0 FROM gone
            WHERE NOT EXISTS (SELECT FROM anchors a WHERE a.tenant_id = gone.tenant_id AND a.key_hash = gone.key_hash AND a.id <> $1)
            ON CONFLICT DO NOTHING";
        let query =
            sqlx::query(query).bind(anchor.id).bind(if revoked { ALL_OF_REVOKED } else { ALL_OF_REMOVED });
        query.bind(pki::issuer_id(&anchor.certificate)?).execute(self.connection()).await?;
        self.touch_trust(tenant).await
    }

    /// What devices trust to verify the broker, in PEM. Some read only the first, so that is the one in use.
    pub async fn broker_trust(&mut self) -> anyhow::Result<Vec<u8>> {
        let brought: Option<Vec<u8>> =
            sqlx::query_scalar("SELECT brought FROM broker_authority").fetch_one(self.connection()).await?;
        let brought = brought.map(|der| X509::from_der(&der)?.to_pem()).transpose()?;
        Ok([brought.unwrap_or_default(), self.store.authority.certificate.to_pem()?].concat())
    }

    /// Every tenant's anchors, as a broker would use them.
    pub async fn anchors(&mut self) -> anyhow::Result<Anchors> {
        let query = sqlx::query_as("SELECT id, tenant_id, subject_hash, certificate FROM anchors");
        let rows: Vec<(i64, i64, i64, Vec<u8>)> = query.fetch_all(self.connection()).await?;
        Ok(rows
            .into_iter()
            .map(|(id, tenant, hash, der)| Arc::new(Anchor::new(id, TenantId(tenant), hash as u32, der)))
            .collect())
    }
}

/// Oldest first.
async fn trusted(connection: &mut sqlx::PgConnection, tenant: &Tenant) -> anyhow::Result<Vec<TrustedCa>> {
    let query = sqlx::query_as(
        "SELECT id, certificate, sealed_key IS NULL FROM anchors WHERE tenant_id = $1 ORDER BY id",
    );
    let rows: Vec<(i64, Vec<u8>, bool)> = query.bind(tenant.id().0).fetch_all(connection).await?;
    rows.into_iter()
        .map(|(id, der, brought)| Ok(TrustedCa { id, certificate: X509::from_der(&der)?, brought }))
        .collect()
}

fn purpose(tenant: &Tenant) -> String {
    format!("CA of tenant {}", tenant.id().0)
}
