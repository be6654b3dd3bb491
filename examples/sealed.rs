//! A sealed publisher and subscriber, in a group that `coapost group` has set up.
//!
//! ```text
//! cargo run --example sealed -- URL IDENTITY_DIR OWNER_CERT GROUP TOPIC          # subscribes
//! cargo run --example sealed -- URL IDENTITY_DIR OWNER_CERT GROUP TOPIC VALUE    # publishes
//! ```

use std::path::Path;

use coapost::{Client, Group, Repeat};

const TEXT: u16 = 0;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [url, identity, owner, group, topic, value @ ..] = &arguments[..] else {
        return Err("usage: sealed URL IDENTITY_DIR OWNER_CERT GROUP TOPIC [VALUE]".into());
    };
    // The owner's certificate tells this member whose bundles of keys to trust.
    let mut group = Group::new(group, identity, Some(Path::new(owner)))?;
    let mut client = Client::connect(url, identity).await?;

    if let Some(value) = value.first() {
        group.publish(&mut client, topic, TEXT, value.as_bytes()).await?;
        client.close().await;
        return Ok(());
    }

    client.subscribe(topic).await?;
    loop {
        let sealed = client.next().await?;
        // A payload that is forged or replayed fails to open, and the subscription goes on.
        match group.open(&mut client, &sealed, Repeat::Never).await {
            Ok(value) => println!("{}: {}", value.sender.unwrap_or_default(), value.payload.escape_ascii()),
            Err(error) => eprintln!("{:?}: {error}", error.kind()),
        }
    }
}
