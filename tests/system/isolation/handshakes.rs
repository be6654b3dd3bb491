//! Tests that costly certificates, many concurrent handshakes and a tenant's bulk changes do not delay other tenants'
//! handshakes.

use std::{io::Write, net::TcpStream, sync::Arc, thread};

use openssl::{
    bn::{BigNum, BigNumContext},
    ec::{Asn1Flag, EcGroup, EcKey},
    nid::Nid,
    pkey::{PKey, Private},
    rsa::Rsa,
    ssl::{SslConnector, SslMethod, SslVerifyMode, SslVersion},
};

use crate::support::{
    kafka::KafkaConnection,
    pki::{Issued, Spec, ca, leaf},
    *,
};

/// Returns a working RSA key whose public exponent is about as long as its modulus.
fn key_with_huge_exponent() -> PKey<Private> {
    let usual = Rsa::generate(2048).unwrap();
    let (p, q) = (usual.p().unwrap(), usual.q().unwrap());
    let one = BigNum::from_u32(1).unwrap();
    let totient = &(p - &one) * &(q - &one);
    // The exponent is its own inverse, since it is -1 modulo the totient.
    let exponent = &totient - &one;
    let mut context = BigNumContext::new().unwrap();
    let mut q_inverse = BigNum::new().unwrap();
    q_inverse.mod_inverse(q, p, &mut context).unwrap();
    let key = Rsa::from_private_components(
        p * q,
        exponent.to_owned().unwrap(),
        exponent.to_owned().unwrap(),
        p.to_owned().unwrap(),
        q.to_owned().unwrap(),
        &exponent % &(p - &one),
        &exponent % &(q - &one),
        q_inverse,
    );
    PKey::from_rsa(key.unwrap()).unwrap()
}

/// Returns a device's certificate, and then `count` CAs with `key` of which each has signed the one before it.
fn chain_below(top: Option<&Issued>, count: usize, key: &PKey<Private>) -> Vec<Issued> {
    let mut chain: Vec<Issued> = vec![];
    for number in 0..count {
        let spec = Spec { key: key.clone(), ..ca(&format!("ca {number}")) };
        chain.push(match chain.last().or(top) {
            Some(issuer) => spec.by(issuer),
            None => spec.root(),
        });
    }
    chain.push(leaf("a").by(chain.last().unwrap()));
    chain.reverse();
    chain
}

/// Returns a key whose certificate describes the curve P-256 instead of naming it.
fn key_with_explicit_curve() -> PKey<Private> {
    let mut group = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
    group.set_asn1_flag(Asn1Flag::EXPLICIT_CURVE);
    PKey::from_ec_key(EcKey::generate(&group).unwrap()).unwrap()
}

/// Presents `chain` at the Kafka port, and returns whether a request is then answered.
fn kafka_admits(site: &Site, chain: &[Issued], version: SslVersion) -> bool {
    let mut tls = SslConnector::builder(SslMethod::tls_client()).unwrap();
    tls.set_max_proto_version(Some(version)).unwrap();
    tls.set_verify(SslVerifyMode::NONE);
    tls.set_certificate(&chain[0].certificate).unwrap();
    tls.set_private_key(&chain[0].key).unwrap();
    for other in &chain[1..] {
        tls.add_extra_chain_cert(other.certificate.clone()).unwrap();
    }
    let socket = TcpStream::connect(site.kafka()).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    tls.build().connect("localhost", socket).is_ok_and(|stream| KafkaConnection { stream }.is_open())
}

fn failures(site: &Site, cause: &str) -> u64 {
    site.metric(&format!("handshake_failures_total{{cause=\"{cause}\"}}"))
}

/// Starts a broker on a database whose round trips are counted.
fn proxied_site() -> (ProxiedDatabase, Arc<Site>) {
    let database = ProxiedDatabase::new();
    let site = Arc::new(database.site());
    site.start("");
    (database, site)
}

#[test]
fn a_costly_chain_is_refused_for_its_shape_at_both_ports() {
    let site = Site::running("KAFKA");
    let root = ca("root").root();
    let tenant = Tenant::with_external_ca(&site, &root);
    tenant.run("device add TENANT a").ok();
    let huge = key_with_huge_exponent();
    let usual = leaf("").key;
    let cases = [
        // A stranger's chains have too many bytes, or too many certificates.
        (chain_below(None, 70, &huge), "too_large"),
        (chain_below(None, 7, &usual), "too_large"),
        // These two would be accepted if their signatures were checked.
        (chain_below(Some(&root), 6, &huge), "bad_certificate"),
        (vec![Spec { key: huge.clone(), ..leaf("a") }.by(&root)], "bad_certificate"),
        // This one would be accepted if it were parsed, since it does not need its second certificate.
        (
            vec![leaf("a").by(&root), Spec { key: key_with_explicit_curve(), ..ca("other") }.root()],
            "bad_certificate",
        ),
    ];
    for (chain, cause) in cases {
        let before = failures(&site, cause);
        assert!(!kafka_admits(&site, &chain, SslVersion::TLS1_2));
        assert!(!kafka_admits(&site, &chain, SslVersion::TLS1_3));
        tenant.write_identity("a", &chain.iter().collect::<Vec<_>>()).refused();
        eventually("the refusals are counted", || failures(&site, cause) == before + 3);
    }

    // The longest legal chain passes, and so does a costly CA that the chain does not need.
    let costly_ca = Spec { key: huge, ..ca("costly") }.root();
    for chain in [chain_below(Some(&root), 6, &usual), vec![leaf("a").by(&root), costly_ca.clone()]] {
        assert!(kafka_admits(&site, &chain, SslVersion::TLS1_2));
        assert!(kafka_admits(&site, &chain, SslVersion::TLS1_3));
        tenant.write_identity("a", &chain.iter().collect::<Vec<_>>()).connect();
    }
    tenant.write("costly.pem", costly_ca.pem());
    let refusal = tenant.run("tenant trust add TENANT TENANT/costly.pem");
    refusal.fails(1, "takes too long to check");
}

#[test]
fn a_tenant_with_many_cas_of_one_name_adds_a_bounded_number_of_signatures_to_anothers_handshake() {
    let site = Site::shared();
    let namesakes: Vec<Issued> = (0..33).map(|_| ca("popular name").root()).collect();
    let heavy = Tenant::with_external_ca(&site, &namesakes[0]);
    heavy.write("more.pem", namesakes[1..].iter().flat_map(Issued::pem).collect::<Vec<u8>>());
    heavy.run("tenant trust add TENANT TENANT/more.pem").ok();
    let root = ca("popular name").root();
    let quiet = Tenant::with_external_ca(&site, &root);
    for tenant in [&heavy, &quiet] {
        tenant.run("device add TENANT a").ok();
        tenant.wait_for_changes();
    }

    quiet.write_identity("a", &[&leaf("a").by(&root)]).connect();
    heavy.write_identity("a", &[&leaf("a").by(&namesakes[31])]).connect();
    heavy.write_identity("a", &[&leaf("a").by(&namesakes[32])]).refused();
}

#[test]
fn stale_statistics_do_not_make_a_lookup_read_the_revocation_list() {
    let (database, site) = proxied_site();
    let root = ca("root").root();
    let heavy = Tenant::with_external_ca(&site, &root);
    heavy.run("tenant set TENANT --auto-enroll sensor").ok();
    database.sql("ALTER TABLE revoked_serials SET (autovacuum_enabled = false)");
    database.sql("ANALYZE");
    let quiet = Tenant::on(&site).enroll("a", "");
    let certificates: Vec<Issued> = (0..100).map(|number| leaf(&format!("d{number}")).by(&root)).collect();
    let connect = |certificate| heavy.write_identity("a", &[certificate]).connect();
    let mut sessions: Vec<Device> = certificates.iter().map(connect).collect();

    // All but the last of the 50,000 serial numbers are stored by SQL, as an import would store them.
    database.sql(
        "INSERT INTO revoked_serials (tenant_id, serial, issuer, device_id)
         SELECT tenant_id, '\\x01'::bytea || int8send(number), issuer, 0 FROM generate_series(1, 49999) number,
             (SELECT c.tenant_id, issuer FROM credentials c JOIN devices d ON d.id = device_id WHERE name = 'd0') c",
    );
    heavy.write("root.crl", root.crl_revoking(&[&certificates[0]]));
    heavy.run("tenant trust crl TENANT TENANT/root.crl").ok();
    quiet.connect();
    sessions[0].expect_closed();
    sessions[99].ask(put("/ps/t", "1")).has("2.01");

    // A backend reports its counts at the latest when it ends.
    site.stop();
    let count = |query: &str| database.sql(query)[0].parse::<u64>().unwrap();
    eventually("the broker's backends have ended", || {
        count(
            "SELECT count(*)::text FROM pg_stat_activity
             WHERE datname = current_database() AND application_name LIKE 'coapost feed%'",
        ) == 0
    });
    let rows_read = count(
        "SELECT (seq_tup_read + idx_tup_read)::text FROM pg_stat_user_tables t JOIN pg_stat_user_indexes USING (relid)
         WHERE t.relname = 'revoked_serials'",
    );
    assert!((1..200_000).contains(&rows_read), "{rows_read}");
}

#[test]
fn a_lookup_takes_one_round_trip_and_devices_that_enrol_together_share_theirs() {
    let (database, site) = proxied_site();
    let quiet = Tenant::on(&site).enroll("a", "");
    quiet.connect();
    let before = database.round_trips("coapost feed lookups");
    quiet.connect();
    assert_eq!(database.round_trips("coapost feed lookups") - before, 1);

    let root = ca("root").root();
    let heavy = Tenant::with_external_ca(&site, &root);
    heavy.run("tenant set TENANT --auto-enroll sensor").ok();
    heavy.wait_for_changes();
    let names = (0..60).map(|number| format!("d{number}"));
    let dials: Vec<Dial> = names.map(|name| heavy.write_identity(&name, &[&leaf(&name).by(&root)])).collect();
    database.set_round_trip_time(20);
    thread::scope(|scope| {
        for dial in &dials {
            scope.spawn(|| dial.connect());
        }
        quiet.connect();
    });
    // Each device needs two rows, its own and that of its certificate.
    let round_trips = database.round_trips("coapost feed enrolments");
    assert!(round_trips < dials.len(), "{round_trips}");
    assert_eq!(database.sql("SELECT count(*)::text FROM audit WHERE action = 'device auto-enroll'"), ["60"]);
}

#[test]
fn a_tenant_whose_rows_are_locked_holds_up_no_other_tenants_enrolment() {
    let (database, site) = proxied_site();
    let [(heavy, waiting), (_quiet, newcomer)] = ["heavy", "quiet"].map(|name| {
        let root = ca(name).root();
        let tenant = Tenant::with_external_ca(&site, &root);
        tenant.run("tenant set TENANT --auto-enroll sensor").ok();
        let dial = tenant.write_identity("a", &[&leaf("a").by(&root)]);
        (tenant, dial)
    });
    let sleepers = "FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
    let is_locked = || !database.sql(&format!("SELECT pid::text {sleepers}")).is_empty();
    thread::scope(|scope| {
        scope.spawn(|| {
            database.sql(&format!(
                "DO $$ BEGIN PERFORM FROM tenants WHERE name = '{}' FOR UPDATE; PERFORM pg_sleep(30);
                 EXCEPTION WHEN query_canceled THEN END $$",
                heavy.name
            ))
        });
        eventually("the tenant is locked", is_locked);
        let waiting = scope.spawn(|| waiting.connect());
        eventually("its enrolment is tried", || database.round_trips("coapost feed enrolments") > 4);
        newcomer.connect();
        assert!(is_locked() && !waiting.is_finished());
        database.sql(&format!("SELECT pg_cancel_backend(pid)::text {sleepers}"));
    });
}

#[test]
fn a_tls_handshake_in_tiny_records_is_refused_before_its_end() {
    let site = Site::running("KAFKA");
    // A ClientHello of 60,000 bytes begins, with one byte in each record.
    let mut records = vec![];
    for byte in [1, 0, 0xea, 0x60].into_iter().chain([0; 1000]) {
        records.extend([22, 3, 3, 0, 1, byte]);
    }
    let mut socket = TcpStream::connect(site.kafka()).unwrap();
    socket.write_all(&records).unwrap();
    eventually("it is refused", || failures(&site, "too_large") == 1);
}
