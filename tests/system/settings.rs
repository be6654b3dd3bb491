//! The configuration file, and completions.

use crate::support::*;

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let site = Site::new();
    site.write("etc/coapost.toml", "\u{feff}data_dir = 'from-file'\r\n");
    let back_up = |flags: &str, variable: Option<&str>| {
        let mut command = site.command(&format!("backup dump {flags}"));
        command
            .env_remove("COAPOST_DATA_DIR")
            .env("COAPOST_CONFIG", "etc/coapost.toml")
            .envs(variable.map(|value| ("COAPOST_DATA_DIR", value)));
        run(&mut command)
    };
    back_up("", None).fails(2, "etc/from-file has");
    back_up("", Some("from-variable")).fails(2, "/from-variable has");
    back_up("--data-dir from-flag", Some("from-variable")).fails(2, "/from-flag has");
}

#[test]
fn an_unknown_key_or_a_bad_value_is_an_error_with_its_line() {
    let site = Site::new();
    for (line, message) in [
        ("lisen = '::1'", "unknown field `lisen`"),
        ("listen = ['nowhere']", "write an address and a port"),
        ("idle-timeout = 'soon'", "write a duration"),
    ] {
        site.write("c.toml", format!("database-url = 'postgres://u:hunter2@127.0.0.1:1'\n{line}\n"));
        let finished = site.run("status --config c.toml");
        assert!(
            finished.stderr.contains("c.toml:2: ") && !finished.stderr.contains("hunter2"),
            "{finished:?}"
        );
        finished.fails(2, message);
    }
    site.write("pasted.toml", "cache-size\u{a0}= '1MiB'");
    site.run("status --config pasted.toml").fails(2, "non-breaking");
    site.run("status --config missing.toml").fails(2, "cannot read missing.toml");
}

#[test]
fn the_sample_configuration_loads_as_it_is_and_with_every_setting_switched_on() {
    let database = ProxiedDatabase::new();
    let sample = std::fs::read_to_string(source("deploy/coapost.toml")).unwrap();
    let site = database.site();
    site.write("sample.toml", &sample);
    site.run("status --config sample.toml").ok();

    let certificate = pki::leaf("localhost").root();
    site.write("cert.pem", certificate.pem());
    site.write("key.pem", certificate.key.private_key_to_pem_pkcs8().unwrap());
    let switched_on = |line: &str| {
        line.strip_prefix('#').filter(|rest| rest.starts_with(char::is_alphabetic)).unwrap_or(line).to_owned()
            + "\n"
    };
    let full: String = sample.lines().map(switched_on).collect();
    for flag in site.run("serve --help").ok().split_whitespace().filter_map(|word| word.strip_prefix("--")) {
        let is_setting = !["json", "yes", "help", "config", "demo", "cert;"].contains(&flag);
        assert!(!is_setting || full.contains(&format!("\n{flag} = ")), "the sample lacks {flag}");
    }
    site.run("tenant add other").ok();
    site.run("device add other edge --psk --out directory-identity").ok();
    let directory = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let full = full.replace("directory.example.org", &directory.local_addr().unwrap().to_string());
    // The NATS servers are replaced by a port that takes no TCP connection.
    let full = (1..=3).fold(full, |full, number| {
        full.replace(&format!("nats{number}.example.org"), &directory.local_addr().unwrap().to_string())
    });
    for file in ["nats-ca.pem", "nats-client.pem"] {
        site.write(file, certificate.pem());
    }
    site.write("nats-client-key.pem", certificate.key.private_key_to_pem_pkcs8().unwrap());
    // This is a valid NATS user seed, made of 32 zero bytes.
    site.write("coapost.creds", format!("SUA{}AAEQ", "A".repeat(51)));
    site.write("full.toml", full.replace("\"text\"", "\"json\""));
    site.start("KAFKA --config full.toml --master-key-file data/master.key --cert cert.pem --key key.pem");
    site.expect_log(&["{\"timestamp\"", "only this machine can connect"]);
    assert_eq!(site.metric("nats_up"), 0);
}

#[test]
fn completions_name_the_commands_and_need_no_database() {
    let site = Site::new();
    for shell in ["bash", "zsh", "fish"] {
        assert!(site.run(&format!("completions {shell}")).ok().contains("who-can"));
    }
    site.write("completions", site.run("completions bash").ok());
    run(site.program("bash").args(["-n", "completions"])).ok();
    assert!(!site.path("data").exists());
}

#[test]
fn a_command_without_the_configuration_that_names_the_database_sets_up_no_second_one() {
    let database = ProxiedDatabase::new();
    let site = Site::new();
    site.write("c.toml", format!("database-url = '{}'", database.url));
    site.run("tenant add a --config c.toml").ok();
    site.run("tenant add b").fails(2, "c.toml; add --config");
}
