//! Editing a policy, its history, and asking it questions.

use serde_json::{Value, json};

use crate::support::*;

fn rules(tenant: &Tenant) -> Value {
    tenant.run("policy show TENANT --json").json()["rules"].take()
}

#[test]
fn a_file_and_single_commands_give_one_result_and_show_prints_what_apply_takes_back() {
    let by_file = Tenant::open();
    let by_command = Tenant::open();
    by_file.apply_policy("[[rule]]\nname = 'own \"topics\"'\nwho = ['role:s', 'device:d']\nactions = ['publish', 'create']\ntopics = 's/{device}/#'\n\
        [[rule]]\nname = 'never'\neffect = 'deny'\nwho = 'any'\nactions = 'all'\ntopics = ['a', 'b/+']");
    by_command.apply_policy(
        "# Kept.\n\n# Goes with its rule.\nrule = [{ who = 'any', actions = 'read', topics = 'x' }]",
    );
    by_command.run("policy allow TENANT --who role:s --who device:d --action create,publish --topic 's/{device}/#' --name 'own \"topics\"'").ok();
    by_command.run("policy deny TENANT --who any --action all --topic a --topic b/+ --name never").ok();
    by_command.run("policy remove TENANT 1").fails(2, "--yes");
    by_command.run("policy remove TENANT 1 --yes").ok();
    assert_eq!(rules(&by_file), rules(&by_command));
    let shown = by_command.run("policy show TENANT").ok();
    assert!(shown.contains("# Kept."), "{shown}");
    for tenant in [&by_file, &by_command] {
        tenant.apply_policy(&shown);
        assert_eq!(tenant.run("policy show TENANT").ok(), shown);
    }
    by_command.run("policy remove TENANT nevr --yes").fails(1, "did you mean \"never\"?");
    by_command
        .run("policy deny TENANT --who any --action read --topic a --name never")
        .fails(1, "another rule is named");
    by_command
        .run("policy allow TENANT --who any --action read --topic 's/%c'")
        .fails(2, "the only placeholder is {device}");
}

#[test]
fn a_single_command_and_a_rollback_reach_a_live_session() {
    let tenant = Tenant::open();
    let mut device = tenant.device("a").with_subscription();
    tenant.run("policy deny TENANT --who device:a --action subscribe,read --topic '#'").ok();
    device.notified().has("4.01");
    tenant.run("policy rollback TENANT").fails(2, "--yes");
    tenant.run("policy rollback TENANT --yes").ok();
    eventually("the right is back", || device.ask(get("/ps/missing")).code() == "4.04");
    tenant.run("policy rollback TENANT 9 --yes").fails(1, "no policy version 9");
    tenant.run("policy rollback TENANT --to 2 --yes").ok();
    let history = tenant.run("policy history TENANT --json").json();
    assert_eq!(column(&history, "change")[2..], ["rollback to version 1", "rollback to version 2"]);
    assert_eq!(column(&history, "current"), ["false", "false", "false", "true"]);
    assert_eq!(tenant.run("policy show TENANT").ok(), tenant.run("policy show TENANT --version 2").ok());
}

#[test]
fn a_policys_tests_gate_single_commands_too() {
    let tenant = Tenant::open();
    let case = |topic: &str| {
        format!("[[test]]\ndevice = 'a'\naction = 'read'\ntopic = '{topic}'\nexpect = 'allow'\n")
    };
    tenant.apply_policy(&(allow("any", "all", "#") + &case("x") + &case("y")));
    tenant
        .run("policy deny TENANT --who any --action read --topic x")
        .fails(1, "test failed: read on x by a");
    assert_eq!(rules(&tenant).as_array().unwrap().len(), 1);
    let done =
        tenant.run("policy deny TENANT --who any --action read --topic x --drop-failing-tests --json").json();
    assert_eq!([&done["rules"], &done["tests"]], [2, 1]);
}

#[test]
fn two_operators_editing_at_once_lose_nothing() {
    let tenant = Tenant::open();
    let start = |number| {
        Process::start(
            &mut tenant.command(&format!("policy allow TENANT --who any --action read --topic t{number}")),
        )
    };
    let edited = tenant.run("policy show TENANT").ok() + &allow("any", "read", "mine");
    let commands: Vec<_> = (0..8).map(start).collect();
    for command in commands {
        command.finish().ok();
    }
    assert_eq!(rules(&tenant).as_array().unwrap().len(), 9);
    tenant.write("mine.toml", &edited);
    tenant.run("policy apply TENANT TENANT/mine.toml").fails(1, "would undo version 9");

    // Applying one's own file again, with further edits, is no conflict.
    let edited = tenant.run("policy show TENANT").ok() + &allow("any", "read", "mine");
    tenant.apply_policy(&edited);
    tenant.apply_policy(&(edited + &allow("any", "read", "more")));
    assert_eq!(rules(&tenant).as_array().unwrap().len(), 11);
    tenant.run("policy apply TENANT TENANT/mine.toml --force").ok();
}

#[test]
fn a_dry_run_prints_the_diff_and_who_gains_or_loses_what_and_changes_nothing() {
    let tenant = Tenant::open();
    let sensors = allow("role:sensor", "publish", "s/{device}/#");
    tenant.apply_policy(&(sensors.clone() + &allow("role:viewer", "read subscribe", "s/#")));
    for (name, role) in [("t1", "sensor"), ("t2", "sensor"), ("wall", "viewer"), ("idle", "none")] {
        tenant.enroll(name, &format!("--role {role}"));
    }
    let before = rules(&tenant);
    tenant.write(
        "new.toml",
        sensors
            + &allow("role:viewer", "read", "s/#")
            + &allow("role:sensor", "read", "c/{device}")
            + &rule("deny", "device:t2", "all", "+/+/raw"),
    );
    let expected = json!([
        { "change": "lose", "actions": ["subscribe"], "topics": "s/#", "partly": false, "devices": ["wall"] },
        { "change": "lose", "actions": ["publish"], "topics": "s/t2/raw", "partly": false, "devices": ["t2"] },
        { "change": "gain", "actions": ["read"], "topics": "c/t2", "partly": false, "devices": ["t2"] },
        { "change": "gain", "actions": ["read"], "topics": "c/{device}", "partly": false, "devices": ["t1"] },
    ]);
    assert_eq!(
        tenant.run("policy apply TENANT TENANT/new.toml --dry-run --json").json()["changes"],
        expected
    );
    let text = tenant.run("policy apply TENANT TENANT/new.toml --dry-run").ok();
    assert!(
        text.contains("\n-actions = [\"read\", \"subscribe\"]\n")
            && text.contains("\nlose subscribe on s/#: wall\n"),
        "{text}"
    );
    assert_eq!(rules(&tenant), before);
}

#[test]
fn explain_names_the_deciding_rule_or_the_nearest_miss_and_who_can_answers_the_reverse() {
    let tenant = Tenant::open();
    run(tenant.command("policy apply TENANT").arg(source("policies/demo.toml"))).ok();
    for (name, role) in [("t1", "sensor"), ("t2", "sensor"), ("wall", "dashboard"), ("old", "dashboard")] {
        tenant.enroll(name, &format!("--role {role}"));
    }
    tenant.run("device revoke TENANT old --yes").ok();
    tenant
        .run("policy deny TENANT --who device:t2 --action publish --topic 'sensors/#' --name quarantine")
        .ok();
    for (question, code, message) in [
        ("t1 publish /ps/sensors/t1/temp", 0, "rule \"sensors own their topics\" allows it"),
        ("t2 publish sensors/t2/temp", 1, "rule \"quarantine\" denies it"),
        (
            "t1 publish sensors/t2/temp",
            1,
            "the nearest is rule \"sensors own their topics\", but it covers sensors/t1/#",
        ),
        (
            "wall publish sensors/t1/temp",
            1,
            "\"dashboards watch all sensors\", but it allows only discover, subscribe, read",
        ),
        ("old read sensors/t1/temp", 1, "the device is revoked"),
    ] {
        let answer = tenant.run(&format!("policy explain TENANT {question}"));
        assert!(
            answer.code == Some(code) && answer.stdout.contains(message) && answer.stderr.is_empty(),
            "{answer:?}"
        );
    }
    tenant.run("policy explain TENANT t1 write x").fails(2, "did you mean \"publish\"?");
    let allowed = tenant.run("policy who-can TENANT read sensors/t1/temp --json").json();
    assert_eq!(
        [column(&allowed, "device"), column(&allowed, "rule")],
        [["t1", "wall"], ["sensors own their topics", "dashboards watch all sensors"]]
    );
}
