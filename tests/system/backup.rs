//! Backup and restore, for the private database and for an external one.

use std::{fs, os::unix::fs::PermissionsExt, sync::Arc};

use crate::support::*;

#[test]
fn a_backup_restores_into_an_empty_database_and_old_identities_connect() {
    let databases = [ProxiedDatabase::new(), ProxiedDatabase::new()];
    for (from, to) in
        [(Site::new(), Site::new()), (Site::new(), databases[0].site()), (databases[1].site(), Site::new())]
    {
        let from = Arc::new(from);
        from.start("");
        let tenant = Tenant::on(&from);
        let [certificate, psk, revoked] =
            [("a", ""), ("b", "--psk"), ("c", "")].map(|(name, flags)| tenant.enroll(name, flags));
        tenant.run("device revoke TENANT c --yes").ok();
        certificate.connect().ask(put("/ps/t", "kept")).has("2.01");
        if from.database_url.is_some() {
            from.stop();
        }
        run(from.command("backup").arg(to.path("dump"))).ok();
        assert_eq!(fs::metadata(to.path("dump")).unwrap().permissions().mode() & 0o777, 0o600);

        to.run("restore dump").fails(2, "needs the master key");
        to.write("data/master.key", fs::read(from.path("data/master.key")).unwrap());
        assert_eq!(to.run("restore dump").ok(), "restored 1 tenant\n");
        to.run("restore dump").fails(1, "not empty");
        to.start("");
        assert_eq!(to.metric("sessions"), 0);
        for dial in [certificate, psk] {
            assert_eq!(dial.via(to.address()).connect().ask(get("/ps/t")).content(), "kept");
        }
        revoked.via(to.address()).refused();
        to.run(&format!("device add {} d", tenant.name)).ok();
        Dial::new(to.path("d"), to.address()).connect().ask(put("/ps/t", "new")).has("2.04");
    }
}

#[test]
fn a_backup_replaces_only_a_backup_and_a_damaged_one_restores_nothing() {
    let site = Site::new();
    let empty = Site::new();
    site.run("backup dump").fails(2, "nothing to back up");
    site.run("tenant add a").ok();
    site.run("backup data/master.key").fails(2, "is no backup");
    for _ in 0..2 {
        site.run("backup dump").ok();
    }
    let dump = fs::read(site.path("dump")).unwrap();
    empty.write("data/master.key", fs::read(site.path("data/master.key")).unwrap());
    for (content, message) in
        [(&b"text"[..], "is no backup"), (&dump[..dump.len() - 300], "pg_restore failed")]
    {
        empty.write("dump", content);
        empty.run("restore dump").fails(2, message);
    }
    empty.write("dump", dump);
    empty.run("backup dump").fails(2, "nothing to back up");
    empty.run("restore dump").ok();
}
