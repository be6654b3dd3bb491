//! The resource directory (RFC 9176), and CoAP-MQ on top of it.
//!
//! A link in a registration can bind a resource of the device to a topic. The broker then sends requests to
//! the device, so in these tests a device also acts as a server.

mod figures;
mod lookup;
mod queues;
mod registration;
mod sensors;

use coap_lite::MessageType;

use crate::support::*;

/// The link of an actuator. The broker sends each publish on `a/v` to it as the command `PUT /valve`.
pub const VALVE: &str = r#"</valve>;rt="core.pubsub";if="core.a";topic="a/v""#;
/// The link of a sensor. The broker observes `/temp`, and publishes its values on `a/t`.
pub const SENSOR: &str = r#"</temp>;rt="core.pubsub";if="core.s";obs;topic="a/t""#;

/// Returns a tenant on the shared broker whose devices may use all topics and the directory.
pub fn tenant() -> Tenant {
    with_directory_rights(Tenant::open())
}

pub fn with_directory_rights(tenant: Tenant) -> Tenant {
    tenant.apply_policy(&allow("any", "all", "# $rd/#"));
    tenant
}

/// Registers `links`, and returns the location of the registration.
#[track_caller]
pub fn register(device: &mut Device, query: &str, links: &str) -> String {
    device.ask(create(&format!("/rd?{query}"), links)).has("2.01").location()
}

/// Returns the next message that is not empty, and does not acknowledge it.
#[track_caller]
pub fn next(device: &mut Device) -> Message {
    std::iter::repeat_with(|| device.receive()).find(|message| message.code() != "0.00").unwrap()
}

/// Plays a device that wakes up: sends `refresh`, and answers each request of the broker with `serve`, until
/// the response to `refresh` comes. Returns that response. A retransmitted request gets the same answer
/// again.
#[track_caller]
fn wake_with(device: &mut Device, refresh: Message, mut serve: impl FnMut(&Message) -> Message) -> Message {
    let refresh = device.send(refresh);
    let mut last = None::<Message>;
    loop {
        let message = next(device);
        if message.0.get_token() == refresh.0.get_token() {
            return device.acknowledge(message);
        }
        let is_copy = |answer: &Message| answer.0.header.message_id == message.0.header.message_id;
        let answer = last.take().filter(is_copy).unwrap_or_else(|| serve(&message));
        device.send_bytes(&last.insert(answer).bytes());
    }
}

/// Refreshes a [`VALVE`]'s registration, and returns the payloads of the commands that come before the 2.04.
#[track_caller]
pub fn wake(device: &mut Device, location: &str) -> Vec<String> {
    let mut commands = vec![];
    let serve = |command: &Message| {
        commands.push(command.clone().expect_request("PUT /valve").text());
        response("2.04", command)
    };
    wake_with(device, post(location, ""), serve).has("2.04");
    commands
}

/// Returns the registration as `device show --json` prints it.
fn shown_registration(tenant: &Tenant, device: &str) -> serde_json::Value {
    tenant.run(&format!("device show TENANT {device} --json")).json()["registration"].take()
}

/// Sends a notification for the observation that `request` has asked for.
pub fn notify(device: &mut Device, request: &Message, number: u32, value: &str) -> Message {
    device.send(response("2.05", request).kind(MessageType::Confirmable).uint(OBSERVE, number).payload(value))
}

/// Checks that the next message is the empty ACK or Reset for the message `to`.
#[track_caller]
pub fn expect_reply(device: &mut Device, kind: MessageType, to: &Message) {
    let reply = device.receive().has("0.00");
    assert!(reply.is(kind) && reply.0.header.message_id == to.0.header.message_id, "{reply:?}");
}
