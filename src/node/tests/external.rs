//! External sessions go through the same life cycle as DTLS sessions.

use super::*;
use crate::{
    model::{
        identity::{AuthCause, DeviceId, SessionId, VerifiedCertificate},
        path::TopicPath,
    },
    node::{ControlUpdate, ExternalEvent},
    policy::Action,
};

fn admit(world: &mut World) -> SessionId {
    let certificate = VerifiedCertificate {
        tenant: TENANT,
        anchor: 1,
        name: Ok("a".into()),
        fingerprint: [0; 32],
        chain: [].into(),
        not_after: Timestamp::NEVER,
        key: None,
    };
    let id = world.node.external().admit(route(9, 9).peer, certificate);
    world.settle();
    id
}

fn events(world: &mut World) -> Vec<(SessionId, ExternalEvent)> {
    std::mem::take(&mut world.node.outbox().external_events)
}

#[test]
fn a_new_policy_reaches_an_external_session_at_once_and_its_tenants_removal_ends_it() {
    let mut world = World::new();
    let topic = TopicPath::parse("t").unwrap();
    let id = admit(&mut world);
    assert!(matches!(&events(&mut world)[..],
        [(to, ExternalEvent::Admitted(grants))] if *to == id && grants.access.allows(Action::Publish, &topic)));

    world.node.update(tenant(""), world.now);
    assert!(matches!(&events(&mut world)[..],
        [(_, ExternalEvent::GrantsChanged(grants))] if !grants.access.allows(Action::Publish, &topic)));

    world.node.update(ControlUpdate::TenantRemoved(TENANT), world.now);
    assert!(matches!(events(&mut world)[..], [(_, ExternalEvent::Closed)]));
    assert_eq!(world.node.snapshot().external_sessions, 0);
}

#[test]
fn a_revocation_ends_the_sessions_of_both_kinds() {
    for update in [ControlUpdate::DeviceChanged(TENANT, DeviceId(1)), ControlUpdate::TrustChanged(TENANT)] {
        let mut world = World::new();
        world.connect(route(1, 1));
        admit(&mut world);
        events(&mut world);

        world.node.update(update, world.now);
        world.node.work(world.now);
        let lookups = std::mem::take(&mut world.node.outbox().lookups);
        assert_eq!(lookups.len(), 2);
        for lookup in lookups {
            world.node.update(
                ControlUpdate::LookupAnswered(lookup, Err(AuthCause::Revoked.with_detail("revoked"))),
                world.now,
            );
        }

        let left = world.node.snapshot();
        assert_eq!(
            (left.sessions, left.external_sessions, world.node.sessions.pending_rechecks(TENANT)),
            (0, 0, 0)
        );
        assert!(matches!(events(&mut world)[..], [(_, ExternalEvent::Closed)]));
    }
}

#[test]
fn external_sessions_have_their_own_limit_and_are_never_evicted_idle_or_saved() {
    let mut world = World::with(NodeLimits { sessions: 1, ..NodeLimits::default() });
    world.connect(route(1, 1));
    for _ in 0..129 {
        admit(&mut world);
    }
    assert!(matches!(events(&mut world).last(), Some((_, ExternalEvent::Closed))));
    assert_eq!(world.node.counters().failed_handshakes[&AuthCause::Overloaded], 1);

    world.connect(route(2, 1));
    assert_eq!(world.node.snapshot().sessions, 1);
    world.wait(Duration::from_secs(49 * 3600));
    let left = world.node.snapshot();
    assert_eq!((left.sessions, left.external_sessions), (0, 128));
    assert!(world.stop().is_empty());
}
