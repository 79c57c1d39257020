//! The history, across a restart and with a file that is not its own.

use std::fs;

use anyhow::Result;
use faircast_tests::daemon::{start, wait_until};
use faircast_tests::line::Line;
use faircast_tests::scratch::Scratch;
use serde_json::json;

use crate::chain::column;
use crate::{HOST, ROUTER, lone_router};

#[test]
fn a_router_that_has_gone_is_missed_even_after_a_restart() -> Result<()> {
    let (line, scratch) = (Line::new()?, Scratch::new()?);
    let flags = format!("{ROUTER} --history {}", scratch.join("history").display());
    let mut router = start(&line.router, &flags)?;
    let mut neighbor = start(&line.source, HOST)?;
    router.wait_for_neighbors(1)?;
    // Surveys take their full time while a neighbour is silent, and it is sampled meanwhile.
    neighbor.process.signal(libc::SIGSTOP);
    router.ctl("mesh")?;
    neighbor.process.signal(libc::SIGCONT);
    neighbor.process.stop()?;
    wait_until("it is logged", || {
        Ok(router.log()?.contains("10.0.0.2 went out of reach"))
    })?;
    router.process.stop()?;

    let router = start(&line.router, &flags)?;
    let mut kinds = Vec::new();
    wait_until("the new start is listed", || {
        kinds = serde_json::from_value(column(&router.query("history")?["incidents"], "/kind"))?;
        Ok(kinds.len() == 4)
    })?;
    kinds.sort_by(String::cmp);
    assert_eq!(
        json!(kinds),
        json!(["started", "started", "stopped", "went"])
    );
    let mesh = router.ctl("mesh")?;
    assert!(
        mesh.lines()
            .any(|row| row.starts_with("10.0.0.2") && row.contains("gone for")),
        "{mesh}"
    );
    Ok(())
}

#[test]
fn a_foreign_file_is_refused_and_a_service_runs_without_it() -> Result<()> {
    let (netns, scratch) = (lone_router()?, Scratch::new()?);
    fs::write(scratch.join("notes"), "buy milk")?;
    let flags = format!(
        "--iface wlan0 --history {}",
        scratch.join("notes").display()
    );
    let error = start(&netns, &flags)
        .err()
        .map(|error| format!("{error:#}"));
    assert!(error.is_some_and(|error| error.contains("not a history file")));
    let service = start(&netns, &format!("{flags} --wait"))?;
    assert!(service.ctl("history")?.contains("cannot keep the history"));
    assert_eq!(fs::read_to_string(scratch.join("notes"))?, "buy milk");
    Ok(())
}
