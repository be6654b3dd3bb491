//! The order of changes and answers, with the database's results written out.

use super::*;
use crate::{
    model::identity::{SessionId, VerifiedCertificate},
    node::LookupPurpose,
    pki::Anchor,
    store::control::{
        feed::{
            changes::{ChangedDevices, ChangedTenant},
            lookups::MAX_BATCH,
            policies::{PolicySize, PolicySource, PolicyText},
        },
        tenants::Tenant,
    },
};

const QUIET: i64 = 1;
const HEAVY: i64 = 2;

/// A feed that knows both tenants at version 1, each with the policy of version 1.
fn feed() -> FeedState {
    let directory = tempfile::tempdir().unwrap();
    let mut state = FeedState::new(Arc::new(Vault::read_or_create(&directory.path().join("key")).unwrap()));
    let new = |id| ChangedTenant {
        anchors: Some(vec![Arc::new(Anchor::new(id, TenantId(id), 0, vec![]))]),
        ..new_policy(id, 1, PolicyText::Missing)
    };
    apply(&mut state, Changes { version: 1, tenants: vec![new(QUIET), new(HEAVY)], ..Changes::default() });
    compile(&mut state, PolicySize::Small);
    state.updates.clear();
    state
}

fn new_policy(id: i64, version: i64, text: PolicyText) -> ChangedTenant {
    let mut row = Tenant::default();
    row.id = id;
    row.policy_version = version;
    ChangedTenant {
        row,
        policy: Some(PolicySource { tenant: TenantId(id), tenant_name: String::new(), version, text }),
        anchors: None,
        streams: Arc::default(),
        changed_topics: None,
    }
}

fn apply(state: &mut FeedState, changes: Changes) {
    state.begin_changes();
    state.changes_read(Some(changes));
}

fn compile(state: &mut FeedState, size: PolicySize) {
    while let Some(source) = state.tenants.start_compiling(size) {
        state.policy_compiled(source.tenant, Arc::default());
    }
}

fn look_up(state: &mut FeedState, tenant: i64, purpose: LookupPurpose) {
    let certificate = VerifiedCertificate {
        tenant: TenantId(tenant),
        anchor: tenant,
        name: Ok("a".into()),
        fingerprint: [0; 32],
        chain: [].into(),
        not_after: Timestamp::NEVER,
        key: None,
    };
    let credential = Arc::new(Credential::Certificate(certificate));
    let lookup = CredentialLookup::recheck(SessionId(0), credential, TenantId(tenant));
    state.add(CredentialLookup { purpose, ..lookup }, Instant::now());
}

/// The row of a valid credential, read at `version`. Its tenant last changed when it got the policy `policy_version`.
fn valid(version: i64, policy_version: i64) -> CredentialRow {
    CredentialRow {
        version,
        tenant_changed: Some(policy_version),
        policy_version: Some(policy_version),
        id: Some(1),
        roles: Some(vec![]),
        removed: Some(false),
        recorded: true,
        ..CredentialRow::default()
    }
}

/// Reads one batch, in which `row` gives each tenant's rows.
fn read(state: &mut FeedState, row: impl Fn(i64) -> CredentialRow) {
    for pending in state.reads.take_batch() {
        let row = row(pending.lookup.tenant.unwrap().0);
        state.row_read(pending, row, Timestamp(0));
    }
}

fn told(state: &mut FeedState) -> Vec<String> {
    let describe = |update| match update {
        ControlUpdate::LookupAnswered(lookup, Ok(_)) => format!("admit {}", lookup.tenant.unwrap().0),
        ControlUpdate::LookupAnswered(_, Err(error)) => error.cause.label().into(),
        ControlUpdate::Tenant(tenant) if tenant.suspended => format!("suspend {}", tenant.id.0),
        ControlUpdate::Tenant(tenant) => format!("tenant {}", tenant.id.0),
        ControlUpdate::DeviceChanged(tenant, _) => format!("device {}", tenant.0),
        ControlUpdate::TrustChanged(tenant) => format!("trust {}", tenant.0),
        _ => "other".into(),
    };
    state.updates.drain(..).map(describe).collect()
}

#[test]
fn a_row_from_before_a_revocation_that_the_node_knows_of_admits_nobody_of_that_tenant() {
    for (ids, update) in [(Some(vec![1]), "device 2"), (None, "trust 2")] {
        let mut state = feed();
        look_up(&mut state, QUIET, LookupPurpose::Proven);
        look_up(&mut state, HEAVY, LookupPurpose::Proven);
        let devices = vec![ChangedDevices { tenant_id: HEAVY, ids }];
        apply(&mut state, Changes { version: 2, devices, ..Changes::default() });
        read(&mut state, |_| valid(1, 1));
        assert_eq!(told(&mut state), [update, "admit 1"]);

        read(&mut state, |_| CredentialRow { revoked: Some(true), ..valid(2, 1) });
        assert_eq!(told(&mut state), ["revoked"]);
    }
}

#[test]
fn a_revocation_during_the_recording_of_a_certificate_is_not_missed() {
    let mut state = feed();
    look_up(&mut state, HEAVY, LookupPurpose::Proven);
    read(&mut state, |_| CredentialRow { recorded: false, ..valid(1, 1) });
    let batch = state.writes.take_batch().unwrap();
    let devices = vec![ChangedDevices { tenant_id: HEAVY, ids: Some(vec![1]) }];
    apply(&mut state, Changes { version: 2, devices, ..Changes::default() });
    state.written(batch, Ok(()), Now::read());
    read(&mut state, |_| CredentialRow { is_chain_revoked: true, ..valid(2, 1) });
    assert_eq!(told(&mut state), ["device 2", "revoked"]);
}

#[test]
fn a_policy_that_is_being_compiled_holds_up_only_its_own_tenants_handshakes() {
    let mut state = feed();
    let row = |tenant| valid(2, if tenant == HEAVY { 2 } else { 1 });
    look_up(&mut state, HEAVY, LookupPurpose::Proven);
    look_up(&mut state, QUIET, LookupPurpose::Proven);
    read(&mut state, row);
    assert_eq!(told(&mut state), ["admit 1"]);
    assert!(state.needs_changes());

    let tenants = vec![new_policy(HEAVY, 2, PolicyText::Large)];
    apply(&mut state, Changes { version: 2, tenants, ..Changes::default() });
    let large = state.tenants.start_compiling(PolicySize::Large).unwrap();
    read(&mut state, row);
    let tenants = vec![new_policy(QUIET, 3, PolicyText::Missing)];
    apply(&mut state, Changes { version: 3, tenants, ..Changes::default() });
    compile(&mut state, PolicySize::Small);
    assert_eq!(told(&mut state), ["tenant 1"]);
    assert!(state.reads.is_empty());

    state.policy_compiled(large.tenant, Arc::default());
    read(&mut state, row);
    assert_eq!(told(&mut state), ["tenant 2", "admit 2"]);
}

#[test]
fn while_a_policy_is_being_compiled_rights_are_taken_away_but_not_given() {
    let mut state = feed();
    let tenants = vec![new_policy(HEAVY, 2, PolicyText::Large)];
    apply(&mut state, Changes { version: 2, tenants, ..Changes::default() });
    look_up(&mut state, HEAVY, LookupPurpose::Recheck);
    read(&mut state, |_| CredentialRow { roles: Some(vec!["new".into()]), ..valid(3, 2) });
    look_up(&mut state, HEAVY, LookupPurpose::Recheck);
    read(&mut state, |_| CredentialRow { is_chain_revoked: true, ..valid(3, 2) });
    assert_eq!(told(&mut state), ["revoked"]);

    for (version, suspended) in [(4, true), (5, false)] {
        let mut tenant = ChangedTenant { policy: None, ..new_policy(HEAVY, 2, PolicyText::Missing) };
        tenant.row.suspended = suspended;
        apply(&mut state, Changes { version, tenants: vec![tenant], ..Changes::default() });
    }
    assert_eq!(told(&mut state), ["suspend 2"]);

    compile(&mut state, PolicySize::Large);
    read(&mut state, |_| valid(5, 2));
    assert_eq!(told(&mut state), ["tenant 2", "admit 2"]);
}

#[test]
fn a_quiet_tenant_is_in_the_next_batch_beside_a_storm_and_a_sweep() {
    let mut state = feed();
    for _ in 0..=MAX_HANDSHAKES_PER_TENANT {
        look_up(&mut state, HEAVY, LookupPurpose::Proven);
        look_up(&mut state, HEAVY, LookupPurpose::Recheck);
    }
    assert_eq!(told(&mut state), ["overloaded"]);
    look_up(&mut state, QUIET, LookupPurpose::Proven);
    look_up(&mut state, QUIET, LookupPurpose::Recheck);
    read(&mut state, |_| valid(1, 1));
    let answers = told(&mut state);
    assert_eq!((answers.len(), answers.iter().filter(|answer| *answer == "admit 1").count()), (MAX_BATCH, 2));
}

#[test]
fn without_the_database_handshakes_are_refused_and_rechecks_wait() {
    let mut state = feed();
    look_up(&mut state, QUIET, LookupPurpose::Recheck);
    look_up(&mut state, QUIET, LookupPurpose::Proven);
    let batch = state.reads.take_batch();
    state.read_failed(batch);
    state.on_timer(Instant::now() + 2 * MAX_WAIT);
    assert_eq!(told(&mut state), ["store_down"]);

    read(&mut state, |_| valid(1, 1));
    assert_eq!(told(&mut state), ["admit 1"]);
    assert!(state.handshakes.is_empty());
}

#[test]
fn a_locked_tenant_is_set_aside_and_the_others_writes_go_on() {
    let mut state = feed();
    for tenant in [HEAVY, HEAVY, QUIET] {
        look_up(&mut state, tenant, LookupPurpose::Proven);
    }
    read(&mut state, |_| CredentialRow { recorded: false, ..valid(1, 1) });
    let mut statements = 0;
    while let Some(batch) = state.writes.take_batch() {
        statements += 1;
        if batch.iter().any(|write| write.pending.lookup.tenant == Some(TenantId(HEAVY))) {
            assert!(state.writes.retry(batch, Failure::Locked, Instant::now()).is_empty());
        } else {
            state.written(batch, Ok(()), Now::read());
        }
    }
    assert_eq!((statements, told(&mut state)), (3, vec!["admit 1".to_owned()]));

    state.on_timer(Instant::now());
    let batch = state.writes.take_batch().unwrap();
    assert_eq!(state.writes.retry(batch, Failure::Locked, Instant::now() + MAX_WAIT).len(), 2);
}

#[test]
fn the_lookup_of_a_handshake_that_has_ended_gives_up_its_place() {
    let mut state = feed();
    let handshake = Arc::new(());
    for liveness in [Arc::downgrade(&handshake), std::sync::Weak::new()] {
        let lookup =
            CredentialLookup::recheck(SessionId(0), Arc::new(Credential::Psk([1].into())), TenantId(QUIET));
        let lookup = CredentialLookup { purpose: LookupPurpose::Claimed, liveness: Some(liveness), ..lookup };
        state.add(lookup, Instant::now());
    }
    state.on_timer(Instant::now());
    assert_eq!(told(&mut state), ["overloaded"]);
    assert_eq!(state.reads.take_batch().len(), 1);
}
