//! kcat and kafka-python against a cluster of several nodes.

use super::*;
use crate::cluster::Cluster;

#[test]
fn consumers_that_start_from_different_nodes_form_one_group_which_outlives_its_coordinator() {
    const NOT_COORDINATOR: i16 = 16;
    let cluster = Cluster::new(3, "KAFKA");
    let (tenant, _) = fleet(&cluster.nodes[0], "--partitions 6");
    let nodes = &cluster.nodes;
    for node in nodes {
        eventually("it knows all", || kcat_at(node, &tenant, "-L").finish().ok().contains("3 brokers"));
    }
    let first = python_at(&nodes[1], &tenant, "consume log g");
    eventually("one has all", || assigned(&first) == 6);
    let second =
        kcat_at(&nodes[2], &tenant, r"-G g -u -X auto.offset.reset=earliest -f 'record %k=%s\n' log");
    second.expect("assigned: log [");
    eventually("it has half", || assigned(&first) == 3);
    let refuses = |node: &Arc<Site>| {
        kafka::KafkaConnection::connect_to(node.kafka(), &tenant.dial("backend").identity)
            .commit("g", "log", 0)
            == NOT_COORDINATOR
    };
    let (others, coordinator): (Vec<_>, Vec<_>) = nodes.iter().partition(|node| refuses(node));
    assert_eq!(coordinator.len(), 1);

    let mut device = tenant.dial("device").via(others[0].address()).connect();
    publish(&mut device, &round(1));
    eventually("both have committed", || lag(&tenant) == ["0"]);
    let mut all = [consumed(&first), consumed(&second)].concat();
    all.sort();
    assert!(
        all == Vec::from_iter(round(1)) && !consumed(&first).is_empty() && !consumed(&second).is_empty(),
        "{all:?}"
    );

    coordinator[0].crash();
    publish(&mut device, &round(2));
    eventually("they have gone on", || lag(&tenant) == ["0"]);
    assert_eq!(BTreeSet::from_iter([consumed(&first), consumed(&second)].concat()), &round(1) | &round(2));

    device.publish("s/valve/1=shut");
    device.ask(observe("/ps/s/valve/1")).has("2.05");
    finish_with_input(
        kcat_at(others[1], &tenant, "-P -t log -K : -X enable.idempotence=true"),
        "s/valve/1:open\n",
    )
    .ok();
    assert_eq!(device.notified().content(), "open");
}
