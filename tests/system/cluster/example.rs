//! The files in `deploy/cluster`, with loopback addresses for the containers' names.

use std::fs;

use super::*;

#[test]
fn the_examples_nats_servers_join_over_tls_and_carry_a_change_between_brokers_that_start_at_once() {
    let site = Site::new();
    let net = format!("127.{}.{}", fastrand::u8(1..), fastrand::u8(..));
    let read = |file: &str| {
        let text = fs::read_to_string(source("deploy/cluster").join(file)).unwrap();
        let text = text.replace("DNS:", "IP:").replace("${NATS_PASSWORD}", "secret");
        (1..=3).fold(text, |text, number| text.replace(&format!("nats{number}"), &format!("{net}.{number}")))
    };
    let compose = read("compose.yaml");
    let line = |start: &str| compose.lines().find_map(|line| Some(line.split_once(start)?.1)).unwrap();
    run(site.program("openssl").args(line("#   openssl ").split(' '))).ok();
    site.write("nats.conf", read("nats.conf"));
    let servers = [1, 2, 3].map(|number| {
        let settings = [("NATS_HOST", &*format!("\"{net}.{number}\"")), ("NATS_PASSWORD", "secret")];
        Process::start(site.program(Nats::program()).args(["--config", "nats.conf"]).envs(settings))
    });
    for server in &servers {
        server.expect("Server is ready");
    }

    // The database is empty, and there is no master key yet.
    let database = ProxiedDatabase::new();
    fs::create_dir(site.path("data")).unwrap();
    let start = |url: &str| {
        let mut node = site.sibling_site();
        node.database_url = Some(database.url.clone());
        node.start(&format!("--nats {url} --nats-ca {}", site.path("nats.pem").display()));
        Arc::new(node)
    };
    let nodes: Vec<Arc<Site>> = std::thread::scope(|scope| {
        let starting: Vec<_> =
            line("COAPOST_NATS: ").split(',').map(|url| scope.spawn(|| start(url))).collect();
        starting.into_iter().map(|node| node.join().unwrap()).collect()
    });
    let tenant = Tenant::on(&nodes[0]);
    let mut publisher = tenant.device("publisher");
    publisher.publish("t=0");
    for (node, name) in nodes[1..].iter().zip(["a", "b"]) {
        tenant.device_at(node, name).ask(observe("/ps/t")).has("2.05");
        eventually("it comes over NATS", || {
            publisher.publish("t=1");
            node.metric("cluster_changes_received_total") > 0
        });
    }
    assert!(nodes.iter().all(|node| !node.log().contains("NATS says")));
}
