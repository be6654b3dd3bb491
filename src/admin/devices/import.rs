//! Enrols all devices of a CSV file in one transaction, or none of them.
//!
//! Making keys for a large fleet takes minutes, and no other change, such as a revocation, should have to wait for
//! that. So an import has steps, of which only the last holds a transaction for long. Only the tenant's other
//! imports wait for that one:
//!
//! 1. [`DeviceList::parse`] reads the file.
//! 2. [`check`] makes sure that all names are free.
//! 3. [`CheckedImport::issuer`] returns an [`ImportIssuer`], with which the caller may issue a credential for each
//!    device on any number of threads, and store its identity files.
//! 4. [`CheckedImport::commit`] enrols the devices with those credentials.

use std::collections::HashSet;

use serde::Serialize;

use super::{
    enrol::name_taken,
    spreadsheet::{self, LineError, LineErrors, Row},
};
use crate::{
    admin::{
        credentials::{self, IssuedCredential, Issuer, pre_shared_key},
        error::{AdminError, Result},
        lookup,
        operator::Operator,
        outcome::Committed,
        upload::Upload,
    },
    policy::Subject,
    store::control::{self, credentials::NewCredential, tenants::Tenant, transaction::ControlTransaction},
    util::text::counted,
};

/// The largest CSV file. A larger one is invalid.
pub const MAX_FILE_BYTES: usize = 64 << 20;
/// A batch of devices, which goes into one statement, ends when it has this many devices or this many bytes of names
/// and roles.
const BATCH_DEVICES: usize = 10_000;
const BATCH_BYTES: usize = 1 << 20;

/// The devices of a CSV file. There is at least one, and their names are valid and distinct.
pub struct DeviceList {
    label: String,
    rows: Vec<Row>,
    ignored_columns: Vec<String>,
}

impl DeviceList {
    pub fn parse(file: Upload) -> Result<Self> {
        let label = file.label();
        match spreadsheet::parse(&file.into_text(MAX_FILE_BYTES)?) {
            Ok(sheet) => Ok(Self { label, rows: sheet.rows, ignored_columns: sheet.ignored_columns }),
            Err(faults) => Err(AdminError::refused(describe_faults(&label, &faults))),
        }
    }

    /// Splits the devices into the parts that go into one statement each.
    fn batches(&self) -> impl Iterator<Item = &[Row]> {
        let mut devices = 0;
        let mut bytes = 0;
        self.rows.chunk_by(move |row, _next| {
            devices += 1;
            bytes += row.bytes();
            let has_room = devices < BATCH_DEVICES && bytes < BATCH_BYTES;
            if !has_room {
                devices = 0;
                bytes = 0;
            }
            has_room
        })
    }
}

/// Finds the tenant, and checks that it has no device with a name from the list.
pub async fn check(operator: &Operator<'_>, tenant: &str, list: DeviceList) -> Result<CheckedImport> {
    let mut connection = operator.connect().await?;
    let tenant = lookup::tenant(&mut connection, tenant).await?;
    let mut faults = LineErrors::default();
    for batch in list.batches() {
        let names: Vec<&str> = batch.iter().map(|row| &*row.name).collect();
        let taken: HashSet<String> =
            control::devices::taken_names(&mut connection, &tenant, &names).await?.into_iter().collect();
        for row in batch.iter().filter(|row| taken.contains(&row.name)) {
            faults
                .push(LineError { line: row.line, message: format!("device {:?} already exists", row.name) });
        }
    }
    if faults.count > 0 {
        return Err(AdminError::conflict(describe_faults(&list.label, &faults)));
    }
    Ok(CheckedImport { tenant, list })
}

/// An import whose names were all free when it was checked. It holds no lock.
pub struct CheckedImport {
    tenant: Tenant,
    list: DeviceList,
}

/// Which credential each imported device gets.
#[derive(Clone, Copy)]
pub enum CredentialKind {
    KeyPair { days: Option<u32> },
    Psk,
}

#[derive(Serialize)]
pub struct ImportedDevices {
    /// Where the caller has put the identity files.
    pub directory: Option<String>,
    pub imported: usize,
    pub tenant: String,
}

impl CheckedImport {
    /// The devices' names, in the order of the file.
    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.list.rows.iter().map(|row| &*row.name)
    }

    /// The headings of the file's columns that are not read.
    pub fn ignored_columns(&self) -> &[String] {
        &self.list.ignored_columns
    }

    pub async fn issuer(&self, operator: &Operator<'_>) -> Result<ImportIssuer> {
        // The transaction only reads, and is rolled back at once.
        let mut transaction = operator.begin_import(&self.tenant).await?;
        Ok(ImportIssuer(Issuer::load(&mut transaction, &self.tenant).await?))
    }

    /// Enrols the devices. `credentials` is in the order of [`Self::names`], or empty to enrol only the names.
    /// `directory` says where the caller has stored the identity files.
    ///
    /// `on_progress` is called after each batch with the number of devices in it. If it fails, nothing is imported.
    pub async fn commit<E: From<AdminError>>(
        self,
        operator: &Operator<'_>,
        credentials: Vec<Option<NewCredential>>,
        directory: Option<String>,
        mut on_progress: impl FnMut(usize) -> std::result::Result<(), E>,
    ) -> std::result::Result<Committed<ImportedDevices>, E> {
        let Self { tenant, list } = self;
        let mut credentials = credentials.into_iter();
        let mut transaction = operator.begin_import(&tenant).await?;
        for batch in list.batches() {
            enrol_batch(&mut transaction, &tenant, batch, &mut credentials).await?;
            on_progress(batch.len())?;
        }
        // The tenant may have been removed since the import was checked. From here on, the new rows, which refer to the
        // tenant's row, keep that row from being deleted.
        if lookup::tenant(transaction.connection(), &tenant.name).await?.id() != tenant.id() {
            return Err(AdminError::conflict(format!("tenant {:?} was just removed", tenant.name)).into());
        }
        let imported = list.rows.len();
        let detail = format!("{} from {}", counted(imported, "device"), list.label);
        transaction.commit(&tenant.name, "device import", &detail).await.map_err(AdminError::Internal)?;
        Ok(Committed { result: ImportedDevices { directory, imported, tenant: tenant.name }, detail })
    }
}

/// Inserts the devices of `batch`, and gives each the next of `credentials`.
async fn enrol_batch(
    transaction: &mut ControlTransaction<'_>,
    tenant: &Tenant,
    batch: &[Row],
    credentials: &mut impl Iterator<Item = Option<NewCredential>>,
) -> Result<()> {
    let roles: Vec<Vec<String>> = batch.iter().map(Row::roles).collect();
    let subjects: Vec<Subject<'_>> =
        batch.iter().zip(&roles).map(|(row, roles)| Subject { name: &row.name, roles }).collect();
    let ids = control::devices::insert(transaction, tenant, &subjects).await?;
    let mut to_record = Vec::new();
    for row in batch {
        // Someone may have taken the name since the import was checked.
        let id = *ids.get(&row.name).ok_or_else(|| name_taken(tenant, &row.name))?;
        if let Some(credential) = credentials.next().flatten() {
            to_record.push((id, credential));
        }
    }
    credentials::record(transaction, tenant, &to_record).await
}

/// Issues the credentials of an import. It needs no database, and several threads can share it.
pub struct ImportIssuer(Issuer);

impl ImportIssuer {
    /// Whether coapost can sign certificates for the tenant. It cannot if all the tenant's CAs are external.
    pub fn can_sign(&self) -> bool {
        self.0.can_sign()
    }

    pub fn issue(&self, name: &str, kind: CredentialKind) -> Result<IssuedCredential> {
        match kind {
            CredentialKind::KeyPair { days } => self.0.key_pair(name, days),
            CredentialKind::Psk => Ok(pre_shared_key()),
        }
    }
}

fn describe_faults(label: &str, faults: &LineErrors) -> String {
    let mut text = String::new();
    for LineError { line, message } in &faults.first {
        text += &format!("{label}: line {line}: {message}\n");
    }
    format!("{text}{}; nothing was imported", counted(faults.count, "fault"))
}
