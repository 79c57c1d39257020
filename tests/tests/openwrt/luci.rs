//! LuCI's views in a browser, with a stand-in for LuCI and the replies of a real daemon.

use std::fs;

use anyhow::{Context, Result};
use faircast_tests::daemon::wait_until;
use faircast_tests::{browser::Browser, scratch::Scratch};
use serde_json::{Map, Value, json};

use crate::router::assert_has;
use crate::ubus::sending;

#[test]
fn every_page_shows_what_its_acl_lets_it_ask() -> Result<()> {
    let (router, send) = sending(0)?;
    wait_until("the flow is known", || {
        send()?;
        Ok(router.ask("flows")?["flows"][0]["rate_bps"].as_u64() > Some(0))
    })?;
    let json = |path| -> Result<Value> { Ok(serde_json::from_str(&router.read(path)?)?) };
    let acl = &json("/usr/share/rpcd/acl.d/luci-app-faircast.json")?["luci-app-faircast"];
    let mut replies = Map::new();
    for right in ["read", "write"] {
        for (object, methods) in acl[right]["ubus"].as_object().context("no ACL")? {
            for method in methods
                .as_array()
                .into_iter()
                .flatten()
                .flat_map(Value::as_str)
            {
                send()?;
                let reply = match object.as_str() {
                    "luci-rpc" => json!({ "lo": {}, "eth0": {}, "mesh0": { "wireless": true } }),
                    "network.interface" => json!({ "interface": [{ "interface": "lan" }] }),
                    _ => router.ubus(method, &json!({ "flow": "10.0.0.2:5004" }))?,
                };
                replies.insert(format!("{object}.{method}"), reply);
            }
        }
    }
    let menu = json("/usr/share/luci/menu.d/luci-app-faircast.json")?;
    let entries = menu.as_object().context("no menu")?.values();
    let views =
        entries.filter_map(|entry| Some(format!("view/{}", entry["action"]["path"].as_str()?)));
    let mut sources = Map::new();
    for path in views.chain(["tools/faircast".to_owned()]) {
        let source = router.read(&format!("/www/luci-static/resources/{path}.js"))?;
        sources.insert(path.replace('/', "."), source.into());
    }

    let (folder, luci) = (Scratch::new()?, include_str!("luci.js"));
    let (sources, replies) = (Value::from(sources), Value::from(replies));
    let script = format!("const sources = {sources}, replies = {replies};\n{luci}");
    let page = folder.join("page.html");
    fs::write(
        &page,
        format!("<meta charset=utf-8><body><script>{script}</script>"),
    )?;
    let mut browser = Browser::open(&router.netns, &format!("file://{}", page.display()))?;
    browser.expect("document.body.innerText.includes('all done')")?;
    let shown = browser.value("document.documentElement.outerHTML")?;
    let shown = shown.as_str().unwrap_or_default().to_owned();
    assert_has(
        &shown,
        &[
            r#"data-title="Mode">enforce<"#,
            r#"data-title="Destination">10.0.0.2:5004<"#,
            r#"data-title="Class">&lt;b&gt;camera"#,
            r#"data-title="Dropped here">"#,
            r#""for":"1h","undo":false"#,
            "Preferred for an hour",
            r#"data-title="What happened">"#,
            r#"data-title="Check">kernel<"#,
            "choice interface mesh0 mesh0 (Wi-Fi);",
            "choice interface lan lan (interface);",
            "FairCast does not answer",
        ],
    );
    assert_eq!(shown.matches("Access denied").count(), 1, "{shown}");
    for mistake in ["undefined<", "NaN", "<b>", "[object"] {
        assert!(!shown.contains(mistake), "{mistake} in {shown}");
    }

    // The service ignores an option that it does not know.
    let known = router.read("/lib/faircast/toml.sh")? + &router.read("/etc/init.d/faircast")?;
    for option in shown.split("<p>option ").skip(1) {
        let key = option.split(['.', ' ']).nth(1).context("no key")?;
        assert!(known.split_whitespace().any(|word| word == key), "{key}");
    }
    Ok(())
}
