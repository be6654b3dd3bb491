//! The released migrations are unchanged, and data in the first schema survives all later ones.

use std::{fs, sync::Arc};

use sqlx::{Connection, PgConnection, migrate::Migrator};

use crate::support::*;

/// The released migrations with their SHA-256. A database that has run one refuses a binary whose copy
/// differs.
const RELEASED: [(&str, &str); 5] = [
    ("0001_initial.sql", "a172e1c3557b0891f9f2a046238a4b9b71b9ca86accdf6df51cecbc6ee5d6112"),
    ("0002_extended_lifetimes.sql", "da884f2472059a797aa5dd90e5da4e4bfa3aa9f39adba8876f1f6ae790095471"),
    ("0003_settings_and_directory.sql", "3d14c1cef2be9c9fabb083911dcf9a6e4849906d606666ffc8cbfa43c0a3b056"),
    ("0004_streams.sql", "68ee33e8908b8fd240dfa88785cfcc7b820f8e9b4f3de27f6838406c184d61fe"),
    ("0005_cluster.sql", "fa22ec05682bd53c1bc0bc46c4dba7e6ee29e76b430928b0875682e76696c86b"),
];

#[test]
fn no_released_migration_has_changed() {
    for (name, digest) in RELEASED {
        let found = openssl::sha::sha256(&fs::read(source("migrations").join(name)).unwrap());
        assert_eq!(found.map(|byte| format!("{byte:02x}")).concat(), digest, "{name}");
    }
}

#[test]
fn topics_values_and_lifetimes_of_the_first_schema_are_kept() {
    let database = ProxiedDatabase::new();
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let mut connection = PgConnection::connect(&database.url).await.unwrap();
        Migrator::new(source("migrations")).await.unwrap().run_to(1, &mut connection).await.unwrap();
    });
    let now = "(extract(epoch FROM now()) * 1000)::int8";
    for statement in [
        "INSERT INTO tenants (name, created, publish_rate, tenant_publish_rate, max_topics, max_sessions, max_bytes,
                              max_payload, max_device_sessions, changed, trust_changed)
         VALUES ('old', 0, 0, 0, 0, 0, 0, 0, 0, 1, 1)",
        "UPDATE control SET version = 1",
        "INSERT INTO usage VALUES (1, 4, 11)",
        &format!(
            "INSERT INTO topics VALUES (1, 'p', 40, '', NULL, NULL, 0, NULL, NULL, ''),
                (1, 'p/kept', 0, ';rt=x', NULL, NULL, 3, 7, NULL, 'ever'),
                (1, 'p/timed', 50, '', 1000, {now} + 500000, 1, 8, {now} + 500000, '{{}}'),
                (1, 'p/overdue', 0, '', 1, 1, 1, 9, 1, 'stale')"
        ),
    ] {
        database.sql(statement);
    }

    let site = Arc::new(database.site());
    site.start("");
    let tenant = Tenant { site, name: "old".into() };
    tenant.apply_policy(&allow("any", "all", "#"));
    let mut device = tenant.enroll("a", "--psk").connect();
    assert_eq!(device.ask(get("/ps/p")).content(), "</ps/p/kept>;rt=x;ct=0,</ps/p/timed>;ct=50");
    assert_eq!(device.ask(get("/ps/p/kept")).content(), "ever");
    let old = device.records("/ps/p/+");
    assert_eq!(
        (summary(&old), &old[0].device, &old[0].time),
        ("p/kept=ever p/timed={}".into(), &None, &None)
    );
    assert!((400..=500).contains(&device.ask(get("/ps/p/timed")).number(MAX_AGE).unwrap()));
    device.ask(put("/ps/p/timed", "[]")).has("2.04");
    assert!((900..=1000).contains(&device.ask(get("/ps/p/timed")).number(MAX_AGE).unwrap()));
    eventually("the overdue topic is gone", || {
        database.sql("SELECT (topics, bytes)::text FROM usage") == ["(3,6)"]
    });
}
