//! A tenant's notifications beside another tenant's publishes.

use crate::support::*;

const SESSIONS: usize = 7;
const SUBSCRIPTIONS: u16 = 1024;

#[test]
fn publishes_to_7168_subscriptions_of_one_device_cost_another_tenant_no_error() {
    let heavy = Tenant::open();
    let dial = heavy.enroll("heavy", "");
    let mut publisher = dial.connect();
    publisher.ask(put("/ps/t", "0")).has("2.01");
    let mut sessions: Vec<Device> = (0..SESSIONS).map(|_| dial.connect()).collect();
    for session in &mut sessions {
        for token in 0..SUBSCRIPTIONS {
            session.send(observe("/ps/t").token(&token.to_be_bytes()));
            session.receive().has("2.05");
        }
    }
    let mut quiet = Tenant::open().device("quiet");
    quiet.ask(put("/ps/q", "0")).has("2.01");

    for value in ["1", "2"] {
        publisher.ask(put("/ps/t", value)).has("2.04");
        quiet.ask(put("/ps/q", value)).has("2.04");
        assert_eq!(quiet.ask(get("/ps/q")).content(), value);
    }
    for value in ["1", "2"] {
        for _ in 0..SUBSCRIPTIONS {
            assert_eq!(sessions[0].notified().content(), value);
        }
    }
}
