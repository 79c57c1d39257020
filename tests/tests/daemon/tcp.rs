//! A camera over TCP, and a download between the same two hosts, on a slow link with a long queue.

use std::io::{Read, Write};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use faircast_tests::daemon::{Daemon, start, wait_until};
use faircast_tests::line::{self, Line};
use faircast_tests::packet::Family::V4;
use faircast_tests::traffic::{Download, connect};

/// 1 Mbit/s, which is a third of the link, and more than a fifth.
const FRAME_BYTES: usize = 5000;
const FRAME_TIME: Duration = Duration::from_millis(40);

/// With the daemons of the router and of the sink.
fn slow_line() -> Result<(Line, Daemon, Daemon)> {
    let line = Line::new()?;
    line::sh(
        &line.router,
        "tc qdisc add dev east root tbf rate 3mbit burst 4k latency 300ms",
    )?;
    let router = start(&line.router, "--iface east")?;
    let sink = start(&line.sink, "--iface eth0")?;
    sink.wait_for_neighbors(1)?;
    Ok((line, router, sink))
}

#[test]
fn a_camera_that_is_too_fast_is_shown_to_be_behind() -> Result<()> {
    let (line, _router, sink) = slow_line()?;
    let _camera = Download::start((&line).into(), V4, 554, 1)?;
    wait_until("the camera suffers, and its link is in use", || {
        // A router asks the mesh only so often.
        thread::sleep(Duration::from_secs(1));
        let mesh = sink.query("mesh").unwrap_or_default();
        let mut links = mesh["links"].as_array().into_iter().flatten();
        let verdict = sink.ctl("trace 10.0.1.2:554").unwrap_or_default();
        Ok(
            links.any(|link| link["properties"]["delay_ms"].as_f64() > Some(10.0))
                && mesh["flows"][0]["state"] == "suffering"
                && verdict.contains("has fallen behind its source"),
        )
    })
}

#[test]
fn a_camera_keeps_up_beside_four_connections() -> Result<()> {
    let (line, router, _sink) = slow_line()?;
    let (mut camera, mut viewer) = connect((&line).into(), V4, 554)?;
    let _download = Download::start((&line).into(), V4, 5201, 4)?;
    camera.set_nodelay(true)?;
    viewer.set_read_timeout(Some(Duration::from_secs(20)))?;
    let began = Instant::now();
    thread::spawn(move || {
        (0..2000).try_for_each(|frame| {
            thread::sleep((FRAME_TIME * frame).saturating_sub(began.elapsed()));
            camera.write_all(&[0; FRAME_BYTES])
        })
    });
    let mut frames = 0;
    // The worst of the next five seconds.
    let mut lateness = || {
        (0..125).try_fold(Duration::ZERO, |worst, _| {
            viewer.read_exact(&mut [0; FRAME_BYTES])?;
            frames += 1;
            anyhow::Ok(worst.max(began.elapsed().saturating_sub(FRAME_TIME * frames)))
        })
    };
    lateness()?;
    wait_until("the camera is under half a second late", || {
        let late = lateness()?;
        println!("{late:?} late at {:?}", began.elapsed());
        Ok(late < Duration::from_millis(500))
    })?;
    wait_until("the download alone is shown as slowed", || {
        lateness()?;
        let flows = router.query("flows")?;
        let flows = flows["flows"].as_array().into_iter().flatten();
        let slowed = Vec::from_iter(flows.filter(|it| it["state"] == "slowed"));
        Ok(slowed.iter().any(|it| it["yielded"].as_f64() > Some(0.0))
            && slowed.iter().all(|it| it["destination"] == "10.0.1.2:5201"))
    })
}
