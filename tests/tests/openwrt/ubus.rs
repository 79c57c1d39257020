//! The rpcd plugin, before a real daemon.

use std::net::UdpSocket;

use anyhow::{Context, Result};
use faircast_tests::daemon::wait_until;
use serde_json::{Value, json};

use crate::router::{Router, assert_has};
use crate::service::LEAST;

/// The most that ubus takes in one message.
const MESSAGE: usize = 1 << 20;

/// The bytes that a value takes as a `blobmsg`, where each part is padded to four.
fn blob_size(name: &str, value: &Value) -> usize {
    let payload = match value {
        Value::Null => 0,
        Value::Bool(_) => 1,
        Value::Number(_) => 8,
        Value::String(text) => text.len() + 1,
        Value::Array(items) => items.iter().map(|item| blob_size("", item)).sum(),
        Value::Object(fields) => fields.iter().map(|(name, v)| blob_size(name, v)).sum(),
    };
    4 + (2 + name.len() + 1).next_multiple_of(4) + payload.next_multiple_of(4)
}

/// A router that sends a camera's flow to port 5004 and `crowd` trickles, whenever it is told to.
pub fn sending(crowd: u16) -> Result<(Router, impl Fn() -> Result<()>)> {
    let router = Router::new()?;
    router
        .netns
        .ip("link add mesh0 up type veth peer name other
        link set other up
        address add 10.0.0.1/24 dev mesh0
        neighbor add 10.0.0.2 lladdr 02:00:00:00:00:02 dev mesh0")?;
    router.apply(&format!(
        "{LEAST}config class\noption name '<b>camera</b>'\nlist port 5004"
    ))?;
    router.wait_for_mode("enforce")?;
    let socket = router.netns.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    let send = move || {
        for (port, len) in (0..crowd)
            .map(|n| (10_000 + n, 1))
            .chain([(5004, 1000); 20])
        {
            socket.send_to(&vec![0; len], ("10.0.0.2", port))?;
        }
        Ok(())
    };
    Ok((router, send))
}

#[test]
fn every_method_answers_and_no_reply_outgrows_a_message() -> Result<()> {
    let (router, send) = sending(2500)?;
    let mut reply = Value::Null;
    let count = |reply: &Value| reply["flows"].as_array().map_or(0, Vec::len) as u64;
    wait_until("all flows are known, and the camera's is the first", || {
        send()?;
        reply = router.ubus("flows", &json!({ "limit": 100_000 }))?;
        let total = count(&reply) + reply["omitted"].as_u64().unwrap_or(0);
        Ok(total == 2501 && reply["flows"][0]["destination"] == "10.0.0.2:5004")
    })?;
    assert!(count(&reply) > 200 && blob_size("", &reply) < MESSAGE);
    assert_eq!(count(&router.ubus("flows", &json!({ "limit": 3 }))?), 3);

    let json = |path| -> Result<Value> { Ok(serde_json::from_str(&router.read(path)?)?) };
    let granted = &json("/usr/share/rpcd/acl.d/faircast.json")?["faircast"];
    let methods: Value = serde_json::from_str(&router.sh("/usr/libexec/rpcd/faircast list")?)?;
    let request = json!({ "flow": "10.0.0.2:5004", "weight": 2.5, "for": "1h", "since": "1h" });
    for method in methods.as_object().context("no methods")?.keys() {
        send()?;
        let reply = router.ubus(method, &request)?;
        assert!(reply["error"].is_null(), "{method}: {reply}");
        assert!(blob_size("", &reply) < MESSAGE, "{method}");
        let right = if method == "prefer" { "write" } else { "read" };
        assert_has(&granted[right].to_string(), &[&format!("\"{method}\"")]);
    }

    let preference = &router.ask("status")?["preferences"][0];
    assert!(preference["weight"] == 2.5 && preference["left_s"].is_u64());
    router.ubus("prefer", &json!({ "flow": "10.0.0.2:5004", "undo": true }))?;
    assert_eq!(router.ask("status")?["preferences"], json!([]));
    Ok(())
}

#[test]
fn what_goes_wrong_is_an_error_in_the_reply() -> Result<()> {
    let router = Router::new()?;
    for (method, request, cause) in [
        ("status", json!({}), "no faircastd"),
        ("trace", json!({}), "FLOW"),
        ("trace", json!({ "flow": "--help" }), "--help"),
        ("trace", json!({ "flow": "\"\\\t\n$(a)" }), "$(a)"),
        ("flows", json!({ "limit": "1 --help" }), "--limit"),
        ("prefer", json!({ "flow": "10.0.0.2", "weight": 0 }), "0.1"),
    ] {
        let reply = router.ubus(method, &request)?;
        assert_has(reply["error"].as_str().context("no error")?, &[cause]);
    }
    assert!(router.ask("reload").is_err());

    let diagnosis = router.ask("doctor")?["findings"].to_string();
    assert_has(&diagnosis, &["offload", "faircastd is not running"]);
    Ok(())
}
