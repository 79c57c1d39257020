//! From Gluon's `site.conf` to the daemon's config.

use anyhow::Result;

use crate::router::{Router, assert_has, checkout};
use crate::service::CONFIG;

const RADIOS: &str = "wireless = {
    radio2 = { 'wifi-device', disabled = '1' },
    client_radio0 = { 'wifi-iface', device = 'radio0', mode = 'ap', ifname = 'client0' },
    mesh_radio0 = { 'wifi-iface', device = 'radio0', mode = 'mesh', ifname = 'mesh0' },
    mesh_radio1 = { 'wifi-iface', device = 'radio1', mode = 'mesh', ifname = 'mesh1', disabled = '1' },
    mesh_radio2 = { 'wifi-iface', device = 'radio2', mode = 'mesh', ifname = 'mesh2' },
}";

fn node() -> Result<Router> {
    let router = Router::without_daemon()?;
    router.sh("mkdir -p /gluon/luasrc/lib/gluon/upgrade")?;
    router.write("/gluon.lua", include_str!("gluon.lua"))?;
    for file in ["check_site.lua", "luasrc/lib/gluon/upgrade/500-faircast"] {
        let text = std::fs::read_to_string(checkout().join("packaging/gluon").join(file))?;
        router.write(&format!("/gluon/{file}"), &text)?;
    }
    Ok(router)
}

/// Gives the node's `/etc/config/faircast`.
fn upgrade(router: &Router, site: &str, owners: &str) -> Result<String> {
    router.write("/tmp/site", &format!("{{ {site} }}"))?;
    router.write("/tmp/uci", &format!("{{ {RADIOS}, {owners} }}"))?;
    router.sh(r#"/host/usr/bin/lua5.1 /gluon.lua /gluon "$(cat /tmp/site)" "$(cat /tmp/uci)""#)
}

#[test]
fn a_site_sets_up_its_nodes() -> Result<()> {
    let router = node()?;
    let site = "faircast = {
        mode = 'observe', tolerance = 0.5, max_flows = 2000, accept_unsigned = false,
        keys = { 'the-key-that-comes-next', 'the-key-that-is-leaving' },
        interfaces = { 'vx_mesh_other' },
        classes = {
            { name = 'calls', dscp = { 'EF', 34 }, port = {}, exempt = true },
            { name = 'cameras', protocol = 'udp', port = { '5004-5010', 6000 }, weight = 2.5 },
        },
    }";
    router.apply(&upgrade(&router, site, "")?)?;
    let expected = r#"
        interfaces = ["mesh0", "vx_mesh_other"]
        key_file = ["/etc/faircast/site-1.key", "/etc/faircast/site-2.key"]
        wait = true
        mode = "observe"
        tolerance = 0.5
        max_flows = 2000
        accept_unsigned = false
        class = [
            { name = "calls", dscp = ["EF", "34"], exempt = true },
            { name = "cameras", protocol = "udp", port = ["5004-5010", "6000"], weight = 2.5 },
        ]"#;
    let config = router.read(CONFIG)?.parse::<toml::Table>()?;
    assert_eq!(config, expected.parse()?);
    let key = router.read("/etc/faircast/site-2.key")?;
    assert_eq!(key, "the-key-that-is-leaving\n");

    router.apply(&upgrade(&router, "", "")?)?;
    assert_eq!(
        router.read(CONFIG)?,
        "interfaces = [\"mesh0\"]\nwait = true\n"
    );
    assert_eq!(router.sh("ls /etc/faircast")?, "state\n");

    let off = "faircast = { enabled = false }";
    let owner = |choice| format!("gluon = {{ faircast = {{ enabled = '{choice}' }} }}");
    for (site, owners, runs) in [
        (off, "", false),
        (off, &owner(1), true),
        ("", &owner(0), false),
    ] {
        router.apply(&upgrade(&router, site, owners)?)?;
        assert_eq!(router.daemon().is_some(), runs, "{site} {owners}");
    }
    Ok(())
}

#[test]
fn a_mistake_in_a_site_fails_its_build() -> Result<()> {
    let router = node()?;
    for (settings, place) in [
        ("mode = 'enforced'", "mode"),
        ("tolerence = 0.5", "tolerence"),
        ("tolerance = 50", "tolerance"),
        ("keys = { 'short' }", "keys.1"),
        ("classes = { { port = { 80 } } }", "classes.1.name"),
        (
            "classes = { { name = 'a', port = { '9-1' } } }",
            "classes.1.port.1",
        ),
        (
            "classes = { { name = 'a', wieght = 2 } }",
            "classes.1.wieght",
        ),
    ] {
        let error = upgrade(&router, &format!("faircast = {{ {settings} }}"), "").unwrap_err();
        assert_has(&format!("{error:#}"), &[&format!("faircast.{place} to")]);
    }
    Ok(())
}
