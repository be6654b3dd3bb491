//! A broker inside a program, with a preset tenant, device and topics. It runs until Ctrl-C.
//!
//! ```text
//! cargo run --example embedded -- DIRECTORY
//! ```

use std::path::PathBuf;

use coapost::{Broker, Client};

const JSON: u16 = 50;
const POLICY: &str = r#"
[[rule]]
who = ["role:panel"]
actions = ["discover", "read", "subscribe", "publish"]
topics = ["greenhouse/#"]
"#;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = PathBuf::from(std::env::args_os().nth(1).ok_or("usage: embedded DIRECTORY")?);
    let broker = Broker::start(directory.join("data"), ([127, 0, 0, 1], 0).into()).await?;
    // Each `ensure_` call can be repeated at every start. A topic keeps the value that it has by then.
    broker.ensure_tenant("farm", POLICY).await?;
    broker.ensure_device("farm", "panel", &["panel"], directory.join("panel")).await?;
    broker.ensure_topic("farm", "greenhouse/setpoint", JSON, Some(br#"{"celsius":24}"#)).await?;
    broker.ensure_topic("farm", "greenhouse/temperature", JSON, None).await?;

    // The program connects to its own broker as the device `panel`, and prints every value.
    let url = format!("coaps://{}", broker.address());
    let mut client = Client::connect(&url, directory.join("panel")).await?;
    client.subscribe("greenhouse/setpoint").await?;
    client.subscribe("greenhouse/temperature").await?;
    println!("listening on {url}");
    let mut interrupted = std::pin::pin!(tokio::signal::ctrl_c());
    loop {
        tokio::select! {
            value = client.next() => {
                let value = value?;
                println!("{} is {}", value.topic, value.payload.escape_ascii());
            }
            _ = &mut interrupted => break,
        }
    }
    client.close().await;
    Ok(broker.stop().await?)
}
