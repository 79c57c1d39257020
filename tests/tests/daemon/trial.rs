//! `faircastctl trial`.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use faircast_tests::daemon::start;
use faircast_tests::line::Line;
use serde_json::json;

use crate::chain::{CAMERA, Chain, column};
use crate::{Config, HOST, PACE, ROUTER, json, meanwhile};

#[test]
fn the_whole_mesh_takes_turns_and_returns_to_its_own_mode() -> Result<()> {
    let chain = Chain::new()?;
    chain.narrow()?;
    let (first, mut modes) = (&chain.daemons[0], BTreeSet::new());
    let watch = || {
        let status = first.query("status")?;
        Ok(modes.insert(format!("{} {}", status["mode"], status["trial"])))
    };
    let trial = || chain.daemons[3].query("trial --for 16s");
    let outcome = chain.with_traffic(|| meanwhile(50 * PACE, watch, trial))?;
    assert!(
        modes.contains(r#""observe" true"#) && modes.contains(r#""enforce" true"#),
        "{modes:?}"
    );
    for daemon in &chain.daemons {
        let status = daemon.query("status")?;
        assert_eq!(
            json!([status["mode"], status["trial"]]),
            json!(["enforce", false])
        );
    }

    assert_eq!(
        outcome["routers"].as_array().map(Vec::len),
        Some(4),
        "{outcome}"
    );
    let mut flows = outcome["flows"].as_array().into_iter().flatten();
    let camera = flows
        .find(|flow| flow["destination"] == CAMERA)
        .context("no camera")?;
    assert_eq!(
        column(&camera["figures"], "/name"),
        json!(["rate_bps", "loss", "delay_ms"])
    );
    for side in ["with", "without"] {
        let rate = camera["figures"][0][side].as_f64().context("no rate")?;
        assert!((1e5..9e5).contains(&rate), "{camera}");
    }
    json::assert_documented("trial", &outcome);
    Ok(())
}

#[test]
fn a_stranger_changes_no_mode() -> Result<()> {
    let (line, config) = (Line::new()?, Config::new("")?);
    let key = config.key("key", "0123456789abcdef")?;
    let stranger = start(&line.source, HOST)?;
    let router = config.start(&line.router, ROUTER)?;
    stranger.wait_for_neighbors(1)?;
    let step = json!({"survey": {"trial": {"trial": 1, "turn": 1, "mode": "observe", "settle_ms": 0, "left_ms": 9000}}});
    let step = serde_json::from_value(step)?;

    let error = format!("{:#}", stranger.ctl("trial").unwrap_err());
    assert!(error.contains("no trial is allowed by 10.0.0.1"), "{error}");
    let configs = [
        (String::new(), "enforce"),
        (
            format!("key_file = {key}\naccept_unsigned = true"),
            "enforce",
        ),
        ("allow_trials = true".to_owned(), "observe"),
    ];
    for (text, mode) in configs {
        config.set(&text)?;
        router.ctl("reload")?;
        // As a program would that does not ask first.
        faircast::control::call(&stranger.socket(), step)?;
        assert_eq!(router.query("status")?["mode"], mode, "{text}");
    }
    Ok(())
}
