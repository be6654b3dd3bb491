//! Enrolling many devices from a CSV file with `device import`.

use serde_json::json;

use crate::support::*;

#[test]
fn a_spreadsheets_export_gives_devices_that_connect() {
    let tenant = Tenant::open();
    tenant.apply_policy(&allow("role:meter", "all", "{device}"));
    let saved =
        "\u{feff}Fleet 2026;;\r\n\r\n Name ;ROLES;Site\r\nkühl;\"meter; roof\";x\r\n;;\r\n007;meter;y\r\n";
    tenant.write("fleet.csv", saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let imported = tenant.run("device import TENANT TENANT/fleet.csv --out TENANT --json");
    assert!(imported.stderr.contains("not read: Site"));
    assert_eq!(imported.json()["imported"], 2);
    let listed = tenant.run("device list TENANT --json").json();
    assert_eq!(
        [&listed[0]["name"], &listed[1]["name"], &listed[1]["roles"]],
        [&json!("007"), &json!("kühl"), &json!(["meter", "roof"])]
    );
    tenant.write("more.csv", "name,role\np,meter\n");
    tenant.run("device import TENANT TENANT/more.csv --out TENANT --psk").ok();
    for name in ["kühl", "007", "p"] {
        tenant.dial(name).connect().ask(put(&format!("/ps/{name}"), "1")).has("2.01");
    }
}

#[test]
fn an_import_takes_all_rows_or_none_and_overwrites_no_key() {
    let tenant = Tenant::open();
    tenant.enroll("old", "");
    tenant.write("out/c/key.pem", "someone's key");
    for (rows, code, message) in [
        (&b"a\nb/c\n"[..], 1, "line 3: the name \"b/c\" may not contain"),
        (b"a\nold\n", 1, "line 3: device \"old\" already exists"),
        (b"a\nk\xfchl\n", 2, "line 3 is not UTF-8"),
        (b"a\nb\nc\nd\n", 2, "c/key.pem exists and is not overwritten"),
    ] {
        tenant.write("fleet.csv", [b"name\n", rows].concat());
        tenant.run("device import TENANT TENANT/fleet.csv --out TENANT/out").fails(code, message);
        assert_eq!(column(&tenant.run("device list TENANT --json").json(), "name"), ["old"]);
        assert_eq!(std::fs::read_dir(tenant.dial("out").identity).unwrap().count(), 1);
    }
    assert_eq!(std::fs::read(tenant.dial("out/c").identity.join("key.pem")).unwrap(), b"someone's key");
}

#[test]
fn a_hundred_thousand_names_are_enrolled_and_get_their_keys_later() {
    let tenant = Tenant::open();
    tenant.write(
        "fleet.csv",
        (0..100_000).fold("name,roles\n".to_owned(), |rows, number| rows + &format!("d{number},meter\n")),
    );
    tenant.run("device import TENANT TENANT/fleet.csv").ok();
    assert_eq!(tenant.run("tenant show TENANT --json").json()["devices"], 100_000);
    tenant.run("device rotate TENANT d99999 --out TENANT/last").ok();
    tenant.dial("last").connect();
}
