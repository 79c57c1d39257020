//! ffmpeg's stream through `faircast send` and `recv`, through SRT, and through nothing.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::cell::{Cell, MOBILE};
use faircast_tests::process::{self, Process, side_by_side};

use super::{Table, path, percent};
use crate::workspace;

/// Name, bits per second and loss in percent. The clip needs about 1.3 Mbit/s on the wire.
const LINKS: [(&str, u32, u32); 2] = [("lossy", 2_000_000, 8), ("overloaded", 1_000_000, 0)];
const CARRIERS: [&str; 3] = ["udp", "srt", "faircast"];
/// How long the player waits for more.
const SILENCE: Duration = Duration::from_secs(4);

fn clip(seconds: u32) -> Result<PathBuf> {
    let recipe = format!(
        "-v error -y -f lavfi -i testsrc2=size=640x360:rate=25 -t {seconds} \
         -c:v libx264 -preset veryfast -b:v 1100k -maxrate 1100k -bufsize 400k -g 25 -f mpegts"
    );
    workspace::cached("clip", &recipe, |file| {
        process::output(
            Command::new("ffmpeg")
                .args(recipe.split_whitespace())
                .arg(file),
        )
        .map(drop)
    })
}

/// The checksum of each picture that can be decoded.
fn pictures(path: &Cell, file: &str) -> Result<HashSet<String>> {
    Ok(HashSet::from_iter(
        path.pictures("-max_error_rate 1", file)?,
    ))
}

/// Plays `sent.ts` across `path`, into `received.ts`.
fn play(path: &Cell, carrier: &str) -> Result<()> {
    let player = path.mobile.enter(|| Ok(UdpSocket::bind("0.0.0.0:6000")?))?;
    socket2::SockRef::from(&player).set_recv_buffer_size(4 << 20)?;
    let (from, to) = ("udp://127.0.0.1:5000", "udp://127.0.0.1:6000");
    // Both have 500 ms to repair a loss.
    let ends = match carrier {
        "faircast" => Some([
            format!("faircast recv --listen 0.0.0.0:7000 --to {to}"),
            format!("faircast send --from {from} --to {MOBILE}:7000 --stats"),
        ]),
        "srt" => Some([
            format!("srt-live-transmit srt://:7000?latency=500 {to}"),
            format!("srt-live-transmit {from} srt://{MOBILE}:7000?latency=500"),
        ]),
        _ => None,
    };
    let mut running = Vec::new();
    let mut input = format!("udp://{MOBILE}:6000");
    if let Some([recv, send]) = ends {
        running.push(path.serve(&path.mobile, "recv", 7000, &recv)?);
        running.push(path.spawn(&path.wired, "send", &send)?);
        input = from.into();
    }
    // Time for a handshake, even if it is lost twice.
    thread::sleep(Duration::from_secs(2));

    let line = format!("ffmpeg -v error -re -i sent.ts -c copy -f mpegts {input}?pkt_size=1316");
    let _ffmpeg = path.spawn(&path.wired, "ffmpeg", &line)?;
    let (mut file, mut buf) = (File::create(path.directory.join("received.ts"))?, [0; 2048]);
    player.set_read_timeout(Some(3 * SILENCE))?;
    while let Ok(len) = player.recv(&mut buf) {
        file.write_all(&buf[..len])?;
        player.set_read_timeout(Some(SILENCE))?;
    }
    running.iter_mut().try_for_each(Process::ensure_running)
}

pub fn compare(seconds: u32) -> Result<()> {
    let clip = clip(seconds)?;
    let runs = LINKS
        .into_iter()
        .flat_map(|link| CARRIERS.map(|carrier| (link, carrier)));
    let paths = side_by_side(runs, |((link, bps, loss), carrier)| {
        let path = path::open(&format!("{link}-{carrier}"), bps, loss)?;
        fs::copy(&clip, path.directory.join("sent.ts"))?;
        play(&path, carrier).map(|()| (link, carrier, path))
    })?;
    let original = pictures(&paths[0].2, "sent.ts")?;
    let mut table =
        Table::new("link | carried by | pictures intact | pictures damaged | queue overflow");
    for (link, carrier, path) in paths {
        let shown = pictures(&path, "received.ts")?;
        let intact = shown.intersection(&original).count();
        let [intact, damaged] = [intact, shown.len() - intact]
            .map(|count| percent(count as f64 / original.len() as f64));
        table.row(format_args!(
            "{link} | {carrier} | {intact} | {damaged} | {}",
            percent(path::overflow(&path)?)
        ));
    }
    Ok(table.print()?)
}
