//! Streams over CoAP and from the command line.

mod commands;
mod observing;
mod reading;
mod retention;

use crate::support::*;

/// Returns a tenant that may do everything, and its device `a`. The stream `log` for `s/#` is added with
/// `flags`.
fn tenant_with_stream(site: &std::sync::Arc<Site>, flags: &str) -> (Tenant, Device) {
    let tenant = Tenant::on(site);
    tenant.apply_policy(&allow("any", "all", "# $streams/#"));
    tenant.add_stream(&format!("log s/# {flags}"));
    let device = tenant.device("a");
    (tenant, device)
}

fn listed(tenant: &Tenant) -> serde_json::Value {
    tenant.run("stream list TENANT --json").json()
}

/// Returns `count` values for `s/t`, counting from `first`, in the form that `Device::publish` takes.
fn numbered(first: usize, count: usize) -> String {
    (first..first + count).map(|number| format!("s/t={number}")).collect::<Vec<_>>().join(" ")
}
