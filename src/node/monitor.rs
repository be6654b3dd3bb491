//! Tells operators what happens to sessions: in the counters, in the log and in the activity buffer.

use std::{net::SocketAddr, sync::Arc};

use super::{
    activity::{ActivityBuffer, Denial},
    counters::{Counters, EndCause},
    session::DtlsState,
    throttle::LogThrottle,
};
use crate::{
    model::{
        identity::{AuthCause, AuthError, Credential, DeviceHint, Principal},
        path::TopicPath,
    },
    policy::Denied,
    util::{text::printable, time::Now},
};

/// Counts, records and logs what happens to sessions. The node calls the method for each such event. Peers can cause
/// these events at any rate, so every log line is throttled.
#[derive(Default)]
pub struct Monitor {
    pub counters: Counters,
    pub activity: ActivityBuffer,
    throttle: LogThrottle,
}

/// A peer that was not admitted.
pub struct FailedHandshake {
    pub peer: SocketAddr,
    /// The credential that the peer showed, if the handshake got that far.
    pub credential: Option<Arc<Credential>>,
    pub error: AuthError,
}

impl Monitor {
    pub fn dtls_established(
        &mut self,
        tenant: &str,
        principal: &Principal,
        state: &DtlsState,
        resumed: bool,
        now: Now,
    ) {
        if resumed {
            self.counters.resumed_handshakes += 1;
        } else {
            self.counters.full_handshakes += 1;
        }
        if let Some(line) = self.throttle.admit("established", now.instant) {
            tracing::info!(
                tenant,
                device = &*principal.name,
                peer = %state.dtls.route().peer,
                cid = state.dtls.has_cid(),
                resumed,
                suppressed = line.suppressed,
                "session established"
            );
        }
    }

    /// `tenant` is the name of the tenant whose CA signed the peer's certificate, if that is known.
    pub fn handshake_failed(&mut self, failed: &FailedHandshake, tenant: Option<&str>, now: Now) {
        let FailedHandshake { peer, credential, error } = failed;
        let cause = error.cause.label();
        *self.counters.failed_handshakes.entry(error.cause).or_default() += 1;

        let hint = credential.as_deref().map(Credential::hint).or_else(|| error.hint.as_deref().cloned());
        if let Some(hint) = hint {
            let detail = format!("from {peer}: {}", printable(&error.detail));
            self.activity.record_denial(
                hint.named.as_ref().map(|(tenant, _)| *tenant),
                hint,
                Denial { action: "connect", target: cause, detail: &detail },
                now.wall,
            );
        }

        let Some(line) = self.throttle.admit(cause, now.instant) else { return };
        let (device, psk_identity) = match credential.as_deref() {
            Some(Credential::Certificate(certificate)) => (certificate.name.as_deref().ok(), None),
            // An unknown identity is not logged, because it may be a key that was put in the wrong field.
            Some(Credential::Psk(identity)) if error.cause != AuthCause::UnknownPskIdentity => {
                (None, str::from_utf8(identity).ok())
            }
            _ => (None, None),
        };
        tracing::warn!(
            %peer,
            cause,
            tenant,
            device,
            psk_identity,
            suppressed = line.suppressed,
            "handshake failed: {}",
            printable(&error.detail)
        );
    }

    /// Records when and where the device of a DTLS session was last heard.
    pub fn device_seen(&mut self, principal: &Principal, state: &DtlsState, now: Now) {
        self.activity.record_seen(
            principal.tenant,
            principal.device,
            state.dtls.route().peer,
            state.last_seen(now),
        );
    }

    /// Logs that the broker has ended a session. `tenant` is `None` if the tenant was removed.
    pub fn log_session_end(
        &mut self,
        tenant: Option<&str>,
        principal: &Principal,
        cause: EndCause,
        reason: &str,
        now: Now,
    ) {
        if let Some(line) = self.throttle.admit(cause.label(), now.instant) {
            tracing::info!(
                tenant,
                device = &*principal.name,
                cause = cause.label(),
                suppressed = line.suppressed,
                "session ended: {reason}"
            );
        }
    }

    /// Counts, records and logs a request that the policy has refused.
    pub fn request_denied(&mut self, tenant: &str, principal: &Principal, denied: &Denied, now: Now) {
        let Denied { action, topic } = denied;
        self.counters.denials += 1;
        let denial = Denial { action: action.name(), target: topic.as_str(), detail: "" };
        self.activity.record_denial(Some(principal.tenant), hint_for(principal), denial, now.wall);
        if let Some(line) = self.throttle.admit("denied", now.instant) {
            tracing::info!(
                tenant,
                device = &*principal.name,
                %action,
                topic = topic.as_str(),
                suppressed = line.suppressed,
                "denied by policy"
            );
        }
    }

    /// Records why a value that the broker has read from a device was not published. The device cannot be told.
    pub fn sensor_value_refused(&mut self, principal: &Principal, topic: &TopicPath, reason: &str, now: Now) {
        let denial = Denial { action: "sensor", target: topic.as_str(), detail: reason };
        self.activity.record_denial(Some(principal.tenant), hint_for(principal), denial, now.wall);
    }
}

fn hint_for(principal: &Principal) -> DeviceHint {
    DeviceHint { device: Some(principal.device), ..DeviceHint::default() }
}
