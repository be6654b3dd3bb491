//! Endpoint and resource lookup.

use super::*;

/// Registers two sensors and a valve. Returns the tenant, a device for lookups and the three locations.
fn with_fixtures() -> (Tenant, Device, [String; 3]) {
    let tenant = tenant();
    let links = r#"</temp>;rt="temperature indoor";if=sensor,</light>;rt=light,<http://example.com/t>;anchor="/temp";rel=describedby"#;
    let locations =
        [("s1", "et=platform&d=up", links), ("s2", "et=platform", links), ("v", "et=valve", "</v>;ep=s1")]
            .map(|(name, query, links)| {
                register(&mut tenant.device(name), &format!("{query}&base=coap://{name}"), links)
            });
    let app = tenant.device("app");
    (tenant, app, locations)
}

#[test]
fn criteria_match_links_and_their_endpoints_in_both_directions() {
    let (tenant, mut app, [s1, s2, valve]) = with_fixtures();
    let in_full = format!("href=coaps://{}{valve}", tenant.site.address());
    for (query, expected) in [
        ("rt=indoor", &["coap://s1/temp", "coap://s2/temp"][..]),
        ("rt=l*&d=up", &["coap://s1/light"]),
        ("et=valve", &["coap://v/v"]),
        ("ep=s1&rt=*&if=sensor", &["coap://s1/temp"]),
        ("ep=s*&rt=light", &["coap://s1/light", "coap://s2/light"]),
        ("href=coap://s2/light", &["coap://s2/light"]),
        (&format!("href={valve}"), &["coap://v/v"]),
        (&in_full, &["coap://v/v"]),
        ("anchor=coap://s2/temp", &["http://example.com/t"]),
        ("rt=light&if=sensor", &[]),
        ("ep=nobody", &[]),
    ] {
        assert_eq!(app.list(&format!("/rd-lookup/res?{query}")), expected, "{query}");
    }
    for (query, expected) in [
        ("", &[&*s1, &s2, &valve][..]),
        ("et=platform", &[&s1, &s2]),
        ("rt=light&if=sensor&d=up", &[&s1]),
        ("ep=s1*", &[&s1]),
        ("base=coap://v", &[&valve]),
        ("href=coap://s2/*", &[&s2]),
        ("rt=none", &[]),
    ] {
        assert_eq!(app.list(&format!("/rd-lookup/ep?{query}")), expected, "{query}");
    }
    app.ask(get("/rd-lookup/ep").uint(ACCEPT, 60)).has("4.06");
    app.ask(post("/rd-lookup/ep", "")).has("4.05");
}

#[test]
fn pages_divide_the_result() {
    let (_tenant, mut app, locations) = with_fixtures();
    let all = app.list("/rd-lookup/res");
    let pages =
        (0..4).map(|page| app.list(&format!("/rd-lookup/res?page={page}&count=3"))).collect::<Vec<_>>();
    assert_eq!(pages, [&all[..3], &all[3..6], &all[6..7], &[]]);
    assert_eq!(app.list("/rd-lookup/ep?count=2"), locations[..2]);
    assert_eq!(app.list("/rd-lookup/ep?et=platform&count=1&page=1"), locations[1..2]);
    assert!(app.list("/rd-lookup/ep?count=0").is_empty());
    for query in ["page=1", "count=x", "count=-1", "count=1&count=2", "count=1*"] {
        app.ask(get(&format!("/rd-lookup/res?{query}"))).has("4.00");
    }
}

#[test]
fn a_lookup_shows_only_what_the_caller_may_discover() {
    let (tenant, mut app, [s1, s2, valve]) = with_fixtures();
    for (policy, expected) in [
        (allow("any", "discover", "$rd/+") + &rule("deny", "any", "discover", "$rd/s1"), &[&*s2, &valve][..]),
        (allow("any", "discover", "$rd/s1 $rd/v $rd/s2/x"), &[&s1, &valve]),
        (allow("any", "all", "#"), &[]),
    ] {
        tenant.apply_policy(&policy);
        tenant.wait_for_changes();
        assert_eq!(app.list("/rd-lookup/ep"), expected);
        assert_eq!(app.list("/rd-lookup/ep?count=1&page=1"), expected.get(1..).unwrap_or_default());
        assert_eq!(app.list("/rd-lookup/res?ep=s2").is_empty(), !expected.contains(&&*s2));
    }
}

#[test]
fn a_lookup_over_many_registrations_is_complete() {
    let tenant = with_directory_rights(Tenant::on(&Site::running("")));
    let fill = "
        WITH added AS (INSERT INTO devices (tenant_id, name, roles, created)
                       SELECT 1, 'd' || n, '{}', 0 FROM generate_series(1000, 2199) n RETURNING id, name)
        INSERT INTO registrations SELECT id, 1, id, name, 0, 1, 1e14, NULL, 'coaps://' || name, '{}', '</t>' FROM added";
    tenant.site.sql("postgres", fill);
    let expected: Vec<String> = (1000..2200).map(|number| format!("coaps://d{number}/t")).collect();
    let mut app = tenant.device("app");
    assert_eq!(app.list("/rd-lookup/res"), expected);
    assert_eq!(app.list("/rd-lookup/res?count=300&page=3"), expected[900..]);
}
