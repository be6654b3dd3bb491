//! A DTLS pipe on Mbed TLS. Each line of stdin is a message in hex, or `resume` for a new handshake from the
//! last session. Each line of stdout is a message in hex, `connected cid=BOOL` or `resumed cid=BOOL`.

mod client;

use std::{net::SocketAddr, path::PathBuf, sync::mpsc, thread};

use clap::Parser;
use data_encoding::HEXLOWER;

use crate::client::Client;

#[derive(Parser)]
struct Settings {
    broker: SocketAddr,
    /// An identity directory.
    identity: PathBuf,
    /// Mbed TLS's name of the one suite to offer.
    suite: String,
    /// Negotiate Connection IDs, and ask for one of this length on the broker's records.
    #[arg(long)]
    cid: Option<usize>,
    /// RFC 6066's code for max_fragment_length.
    #[arg(long, default_value_t = 0)]
    max_fragment: u8,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut client = Client::new(&Settings::parse())?;
    println!("connected cid={}", client.shake_hands()?);
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    loop {
        match lines.try_recv() {
            Ok(line) if line == "resume" => println!("resumed cid={}", client.resume()?),
            Ok(line) => client.send(&HEXLOWER.decode(line.as_bytes())?)?,
            Err(mpsc::TryRecvError::Disconnected) => return Ok(()),
            Err(mpsc::TryRecvError::Empty) => {
                if let Some(message) = client.receive()? {
                    println!("{}", HEXLOWER.encode(&message));
                }
            }
        }
    }
}
