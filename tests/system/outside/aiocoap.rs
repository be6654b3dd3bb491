//! `serve --register-with`, against aiocoap's resource directory.

use std::{net::UdpSocket, process::Command, time::Duration};

use coap_lite::Packet;
use nix::sys::signal::Signal;

use crate::support::*;

fn directory(port: u16) -> Process {
    let mut command = Command::new(built("python/bin/aiocoap-rd"));
    Process::start(
        command.env("AIOCOAP_SERVER_TRANSPORT", "udp6").args(["--bind", &format!("127.0.0.1:{port}")]),
    )
}

/// Returns the payload for `uri`, or `None` if the directory gives no successful response.
fn look_up(port: u16, uri: &str) -> Option<String> {
    ask(port, get(uri))
}

fn ask(port: u16, request: Message) -> Option<String> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut buffer = [0; 2048];
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    socket.send_to(&request.id(fastrand::u16(..)).bytes(), ("127.0.0.1", port)).unwrap();
    let size = socket.recv(&mut buffer).ok()?;
    Some(Message(Packet::from_bytes(&buffer[..size]).unwrap()))
        .filter(|answer| answer.code().starts_with('2'))
        .map(|answer| answer.text())
}

#[test]
fn the_broker_registers_when_the_directory_comes_stays_registered_and_leaves_at_its_stop() {
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let site = Site::running(&format!("--register-with coap://127.0.0.1:{port}?lt=2"));
    site.expect_log(&["cannot register at the directory"]);
    let link = format!("<coaps://{}/ps>", site.address());
    let is_listed =
        || look_up(port, "/resource-lookup/?rt=core.ps").is_some_and(|links| links.starts_with(&link));

    let first = directory(port);
    eventually("it is registered", is_listed);
    assert!(look_up(port, "/resource-lookup/?rt=core.ps.coll").unwrap().contains("/topics>"));
    let endpoint = look_up(port, "/endpoint-lookup/").unwrap();
    assert!(endpoint.contains(&format!("coapost-{}-127.0.0.1", site.address().port())), "{endpoint}");

    // A directory that has restarted knows nothing, and gives the broker's location to whoever comes first.
    site.broker(|broker| broker.signal(Signal::SIGSTOP));
    drop(first);
    let _second = directory(port);
    let lamp = create("/resourcedirectory/?ep=lamp&base=coap://lamp", "</light>");
    eventually("the lamp is registered", || ask(port, lamp.clone()).is_some());
    site.broker(|broker| broker.signal(Signal::SIGCONT));
    eventually("it is registered again", is_listed);
    site.stop();
    eventually("only it has left", || {
        look_up(port, "/resource-lookup/").is_some_and(|links| links == "<coap://lamp/light>")
    });
}
