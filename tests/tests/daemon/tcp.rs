//! A camera over TCP and a download, between the same two hosts, on a slow link with a long queue.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use faircast_tests::daemon::{start, wait_until};
use faircast_tests::line::{self, Line};

use crate::meanwhile;

/// 1 Mbit/s, which is a third of the link, and more than a fifth.
const FRAME_BYTES: usize = 5000;
const FRAME_TIME: Duration = Duration::from_millis(40);

#[test]
fn a_camera_keeps_up_beside_four_connections() -> Result<()> {
    let line = Line::new()?;
    line::sh(
        &line.router,
        "tc qdisc add dev east root tbf rate 3mbit burst 4k latency 300ms",
    )?;
    let router = start(&line.router, "--iface east")?;
    let sink = start(&line.sink, "--iface eth0")?;
    sink.wait_for_neighbors(1)?;
    let listen = |port| {
        line.sink
            .enter(|| Ok(TcpListener::bind(("10.0.1.2", port))?))
    };
    let connect = |listener: &TcpListener| {
        let address = listener.local_addr()?;
        let sender = line.source.enter(|| Ok(TcpStream::connect(address)?))?;
        anyhow::Ok((sender, listener.accept()?.0))
    };
    let (mut camera, mut viewer) = connect(&listen(554)?)?;
    let server = listen(5201)?;
    let mut downloads = Vec::new();
    for _ in 0..4 {
        let (sender, mut receiver) = connect(&server)?;
        sender.set_nonblocking(true)?;
        thread::spawn(move || io::copy(&mut receiver, &mut io::sink()));
        downloads.push(sender);
    }
    let fill = || {
        for download in &mut downloads {
            while download.write(&[0; 16_384]).is_ok() {}
        }
        Ok(())
    };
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
    meanwhile(FRAME_TIME, fill, || {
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
            Ok(!slowed.is_empty() && slowed.iter().all(|it| it["destination"] == "10.0.1.2:5201"))
        })
    })
}
