//! A chain of four routers, seen and steered from one of them.

use anyhow::{Context, Result};
use faircast_tests::daemon::wait_until;
use faircast_tests::line::sh;
use serde_json::json;

use crate::chain::{CAMERA, Chain, HOG, MARKUP, NAMES, column};

#[test]
fn a_bad_first_hop_is_seen_from_the_last_router_and_remembered() -> Result<()> {
    let chain = Chain::new()?;
    chain.air.nft(
        "table bridge air { chain noise { type filter hook forward priority 0; \
         udp dport 5004 numgen random mod 5 == 0 drop; }; }",
    )?;
    let last = &chain.daemons[3];
    chain.with_traffic(|| {
        wait_until("the viewer's router knows", || {
            let row = chain.camera_at(3)?;
            let is_settled = row["received"].as_u64() > Some(300) && row["class"] == "camera";
            Ok(is_settled && row["state"] == "suffering" && row["path_loss"].as_f64() > Some(0.1))
        })?;
        let id = chain.camera_at(3)?["id"]
            .as_str()
            .context("no id")?
            .to_owned();
        let trace = last.query(&format!("trace {id}"))?;
        assert_eq!(column(&trace["hops"], "/label"), json!(NAMES));
        assert!(trace["flow"]["delivered"].as_f64() < Some(0.95), "{trace}");
        // The law may be trying whether the loss is of collisions, by having the hog yield.
        let words = last.ctl(&format!("trace {CAMERA}"))?;
        assert!(words.contains("The hop from gate to mast loses"), "{words}");
        assert!(
            words.contains(&format!("rival is 10.0.2.1:4001 > {HOG}")),
            "{words}"
        );

        let graph = last.query("mesh")?;
        assert_eq!(graph["type"], "NetworkGraph");
        assert_eq!(
            column(&graph["nodes"], "/label"),
            json!([MARKUP, "gate", "mast", "barn"])
        );
        let differs = column(&graph["nodes"], "/properties/differs");
        assert_eq!(differs, json!([[], ["classes"], [], []]));
        let error = last.ctl("trace 10.9.9.9").unwrap_err();
        assert!(format!("{error:#}").contains("no router has seen a flow 10.9.9.9"));

        wait_until("it is in the history", || {
            let history = last.ctl("history --since 10m")?;
            let is_it = |line: &str| line.contains(CAMERA) && line.contains("from gate to mast");
            Ok(history.lines().any(is_it))
        })?;
        assert!(
            chain.daemons[1]
                .log()?
                .contains("on the hop from 10.0.0.1 to this router")
        );
        Ok(())
    })
}

#[test]
fn a_priority_holds_along_the_path_and_a_silent_router_is_a_gap() -> Result<()> {
    let chain = Chain::new()?;
    let middle = &chain.daemons[2];
    chain.with_traffic(|| {
        chain.wait_for_weight(2.0)?;
        let done = middle.query(&format!("prefer {CAMERA} --weight 8 --for 10m"))?;
        assert_eq!(done["routers"], json!(["barn", "gate"]));
        chain.wait_for_weight(8.0)?;
        assert!(chain.daemons[0].ctl("status")?.contains("PREFERRED"));
        chain.daemons[3].ctl(&format!("prefer {CAMERA} --undo"))?;
        chain.wait_for_weight(2.0)?;

        let pid = chain.daemons[3].process.id();
        sh(&chain.routers[3], &format!("kill -STOP {pid}"))?;
        let trace = middle.query(&format!("trace {CAMERA}"))?;
        assert_eq!(
            column(&trace["hops"], "/answered"),
            json!([true, true, true, false])
        );
        Ok(())
    })
}
