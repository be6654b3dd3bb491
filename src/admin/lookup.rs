//! Finds what a request names, or fails with [`AdminError::NotFound`] and a message that helps to correct the name.

use super::{
    error::{AdminError, Result},
    wording::did_you_mean,
};
use crate::{
    broker::{Stream, Topic},
    model::path::TopicPath,
    store::control::{self, devices::Device, tenants::Tenant, transaction::Connection},
};

pub async fn tenant(connection: &mut Connection, name: &str) -> Result<Tenant> {
    if let Some(tenant) = control::tenants::find(connection, name).await? {
        return Ok(tenant);
    }
    let names = control::tenants::names(connection).await?;
    let hint = did_you_mean(name, names.iter().map(String::as_str));
    Err(AdminError::not_found(format!("tenant {name:?} does not exist{hint}")))
}

pub async fn device(connection: &mut Connection, tenant: &Tenant, name: &str) -> Result<Device> {
    let missing =
        || AdminError::not_found(format!("device {name:?} does not exist in tenant {:?}", tenant.name));
    control::devices::find(connection, tenant, name).await?.ok_or_else(missing)
}

pub async fn topic(connection: &mut Connection, tenant: &Tenant, path: &TopicPath) -> Result<Topic> {
    let missing =
        || AdminError::not_found(format!("topic {path} does not exist in tenant {:?}", tenant.name));
    control::topics::find(connection, tenant, path).await?.ok_or_else(missing)
}

pub async fn stream(connection: &mut Connection, tenant: &Tenant, name: &str) -> Result<Stream> {
    let streams = control::streams::list(connection, tenant).await?;
    streams.named(name).cloned().ok_or_else(|| {
        let hint = did_you_mean(name, streams.all.iter().map(|stream| &*stream.name));
        AdminError::not_found(format!("stream {name:?} does not exist in tenant {:?}{hint}", tenant.name))
    })
}

/// Returns the text of one version of a tenant's policy. Version 0 is the empty policy that a tenant starts with.
pub async fn policy_source(connection: &mut Connection, tenant: &Tenant, version: i64) -> Result<String> {
    match control::policies::source(connection, tenant, version).await? {
        Some(source) => Ok(source),
        None if version == 0 => Ok(String::new()),
        None => Err(AdminError::not_found(format!(
            "tenant {:?} has no policy version {version}; `coapost policy history` lists them",
            tenant.name
        ))),
    }
}
