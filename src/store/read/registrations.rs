//! Reads the rows of registrations in the resource directory.

use sqlx::{FromRow, PgConnection};

use crate::{
    broker::Registration,
    model::identity::SessionId,
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

statements! {
    const SELECT_OF_DEVICE: Rows<RegistrationRow> = "SELECT * FROM registrations WHERE device_id = $1";
}

#[derive(FromRow)]
pub struct RegistrationRow {
    pub id: i64,
    pub name: String,
    pub session: i64,
    pub lifetime: i64,
    pub expires: i64,
    pub base: Option<String>,
    pub source: String,
    /// The endpoint's attributes, as JSON.
    pub attributes: String,
    pub links: String,
}

impl RegistrationRow {
    pub fn into_registration(self) -> sqlx::Result<Registration> {
        Ok(Registration {
            id: self.id,
            name: self.name,
            session: SessionId(self.session as u64),
            lifetime: self.lifetime as u32,
            expires: Timestamp(self.expires),
            base: self.base,
            source: self.source,
            attributes: serde_json::from_str(&self.attributes)
                .map_err(|error| sqlx::Error::Decode(error.into()))?,
            links: self.links,
        })
    }
}

/// Returns the device's registration, even if it has expired and is not yet removed.
pub async fn of_device(connection: &mut PgConnection, device: i64) -> sqlx::Result<Option<Registration>> {
    let row = SELECT_OF_DEVICE.query().bind(device).fetch_optional(connection).await?;
    row.map(RegistrationRow::into_registration).transpose()
}
