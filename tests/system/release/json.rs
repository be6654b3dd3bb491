//! Every field that a released command prints with `--json` still exists, with its type.

use std::{collections::BTreeSet, path::Path};

use serde_json::Value;

use super::{Release, TODAY, help, installation::Installation, site_of};
use crate::support::{
    cluster::Nats,
    pki::{ca, leaf},
};

/// The commands that print no JSON.
const WITHOUT_JSON: [&str; 3] = ["serve", "completions", "man-pages"];

/// The commands to run on an `Installation`, in order. A command is repeated until each of its fields has had
/// a value.
const LINES: &[&str] = &[
    "status",
    "audit",
    "tenant add other",
    "tenant add external --ca acme/external.pem",
    "tenant set other --max-topics 5 --auto-enroll sensor",
    "tenant list",
    "tenant show acme",
    "tenant show fleet",
    "tenant suspend other",
    "tenant resume other",
    "tenant trust add other",
    "tenant trust add fleet acme/intermediate.pem",
    "tenant trust list fleet",
    "tenant trust crl fleet acme/intermediate.crl",
    "tenant trust add other acme/other.pem",
    "tenant trust remove other acme/other.pem",
    "tenant remove other",
    "device add acme one --role sensor",
    "device add acme two --psk",
    "device add fleet three --cert acme/three.pem",
    "device import acme acme/devices.csv --out imported",
    "device list acme",
    "device show acme guest",
    "device show acme rotated",
    "device show acme valve",
    "device set acme one --add-role spare",
    "device rotate acme one --out one-next",
    "device rotate acme two --out two-next",
    "device revoke acme one",
    "device revoke fleet three --serial 0123",
    "device remove acme two",
    "policy check acme/policy.toml",
    "policy show acme",
    "policy explain acme guest read room/temp",
    "policy who-can acme read secret/code",
    "policy deny acme --who role:guest --action publish --topic room/# --dry-run",
    "policy deny acme --who role:guest --action publish --topic room/# --name quiet",
    "policy apply acme acme/policy.toml --dry-run",
    "policy remove acme quiet --dry-run",
    "policy remove acme quiet",
    "policy rollback acme --dry-run",
    "policy rollback acme",
    "policy apply acme acme/policy.toml",
    "policy allow fleet --who any --action read --topic news --dry-run",
    "policy allow fleet --who any --action read --topic news",
    "policy history acme",
    "topic add acme spare --value 1",
    "topic list acme",
    "topic show acme room/temp",
    "topic show acme configured",
    "topic remove acme spare",
    "stream add acme health health/#",
    "stream list acme",
    "stream tail acme log",
    "stream remove acme log --group billing",
    "stream remove acme wide",
    "pub URL/ps/health/pulse 75 --identity acme/nurse --group ward",
    "get URL/ps/room/temp --identity acme/app",
    "get URL/ps/health/pulse --identity acme/doctor --group ward",
    "get URL/ps/s/+ --identity acme/app",
    "get URL/streams/health --identity acme/doctor --group ward",
    "sub URL/ps/room/temp --identity acme/app --count 1",
    "sub URL/ps/health/pulse --identity acme/doctor --count 1 --group ward --replay",
    "sub URL/streams/health --identity acme/doctor --count 1 --group ward",
    "ls URL/ps/room --identity acme/app",
    "rm URL/ps/large --identity acme/app",
    "group create URL second --identity acme/owner",
    "group add URL ward --identity acme/owner --member acme/app/cert.pem",
    "group export-key URL ward --identity acme/nurse --topic health/pulse",
    "group rekey URL ward --identity acme/owner",
    "group remove URL ward --identity acme/owner --member acme/app/cert.pem",
    "bench read URL/ps/load --identity acme/app --sessions 2 --warm-up 0 --duration 1s --pid PID",
    "bench idle URL/ps/load --identity acme/app --sessions 2 --warm-up 0 --duration 1s --pid PID",
    "backup dump",
    "restore dump --data-dir restored --master-key-file data/master.key",
];

/// These fields have no value under any input to their commands.
const ALWAYS_EMPTY: [&str; 3] =
    ["group create: .readers", "stream tail: [].sender", "tenant add: .auto_enroll"];

#[test]
fn every_released_json_field_exists_with_its_type() {
    let today = fields_of(TODAY);
    for release in Release::all() {
        let released = fields_of(release.binary());
        for page in help::pages(&site_of(release.binary())) {
            if !page.has_subcommands && !WITHOUT_JSON.contains(&page.command.as_str()) {
                expect_covered(&page.command, &released);
            }
        }
        let lines = |fields: &[Field]| fields.iter().map(Field::to_string).collect();
        release.expect_kept(&lines(&released), &lines(&today));
    }
}

/// One value in the output of a command.
struct Field {
    line: String,
    /// Such as `.brokers[].node`.
    path: String,
    kind: &'static str,
}

impl std::fmt::Display for Field {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}: {} is {}", self.line, self.path, self.kind)
    }
}

/// Checks that `command` has run, and that no field of it was only ever null or an empty array, which would hide the
/// field's type and all fields below it.
fn expect_covered(command: &str, fields: &[Field]) {
    let is_own = |field: &&Field| format!("{} ", field.line).starts_with(&format!("{command} "));
    let own: Vec<&Field> = fields.iter().filter(is_own).collect();
    assert!(!own.is_empty(), "no line runs `{command}`");
    let has_value = |path: &str| own.iter().any(|field| field.path == path && field.kind != "null");
    let empty: BTreeSet<String> = own
        .iter()
        .filter(|field| {
            !has_value(&field.path) || field.kind == "array" && !has_value(&format!("{}[]", field.path))
        })
        .map(|field| format!("{command}: {}", field.path))
        .filter(|name| !ALWAYS_EMPTY.contains(&name.as_str()))
        .collect();
    assert!(empty.is_empty(), "no line gives these fields a value: {empty:?}");
}

/// Fills a data directory with `binary`, and runs every command on it.
fn fields_of(binary: impl AsRef<Path>) -> Vec<Field> {
    let Installation { tenant, fleet_ca, .. } = Installation::filled_by(binary);
    tenant.write("external.pem", ca("external").root().pem());
    tenant.write("other.pem", ca("other").root().pem());
    let intermediate = ca("intermediate").by(&fleet_ca);
    tenant.write("intermediate.pem", intermediate.pem());
    tenant.write("intermediate.crl", fleet_ca.crl_revoking(&[&intermediate]));
    tenant.write("three.pem", leaf("three").by(&fleet_ca).pem());
    tenant.write("devices.csv", "name,roles\nfour,sensor\n");

    let mut fields = vec![];
    let pid = tenant.site.broker(|broker| broker.id()).to_string();
    let mut run = |line: &str, code: i32| {
        let finished = tenant.run(&format!("{} --json --yes", line.replace("PID", &pid)));
        assert_eq!(finished.code, Some(code), "{line}: {finished:?}");
        // Some commands print one value for each record.
        for value in serde_json::Deserializer::from_str(&finished.stdout).into_iter() {
            collect_fields(line, "", &value.unwrap(), &mut fields);
        }
    };
    for line in LINES {
        run(line, 0);
    }
    // Only a denial has a nearest miss.
    run("policy explain fleet three publish news", 1);

    // Only a node of a cluster has a number.
    let nats = Nats::new();
    tenant.site.stop();
    tenant.site.start(&nats.flag());
    run("status acme", 0);
    fields
}

fn collect_fields(line: &str, path: &str, value: &Value, fields: &mut Vec<Field>) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    fields.push(Field { line: line.into(), path: path.into(), kind });
    for item in value.as_array().into_iter().flatten() {
        collect_fields(line, &format!("{path}[]"), item, fields);
    }
    for (name, field) in value.as_object().into_iter().flatten() {
        collect_fields(line, &format!("{path}.{name}"), field, fields);
    }
}
