//! ffmpeg's stream through `faircast send` and `recv`, through SRT, and through nothing.

use std::collections::HashSet;
use std::fs::File;
use std::io::Write;
use std::net::UdpSocket;
use std::path::{Path as FilePath, PathBuf};
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::process;

use super::path::{Path, RECEIVER, await_port, side_by_side};
use super::{Table, percent};
use crate::workspace;

/// Name, bits per second and loss in percent. The clip needs about 1.3 Mbit/s on the wire.
const LINKS: [(&str, u64, u32); 2] = [("lossy", 2_000_000, 8), ("overloaded", 1_000_000, 0)];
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
fn pictures(file: &FilePath) -> Result<HashSet<String>> {
    let mut ffmpeg = Command::new("ffmpeg");
    ffmpeg
        .args(["-v", "quiet", "-max_error_rate", "1", "-i"])
        .arg(file);
    let lines = process::output(ffmpeg.args(["-fps_mode", "passthrough", "-f", "framemd5", "-"]))?;
    let frames = lines.lines().filter(|line| !line.starts_with('#'));
    Ok(frames
        .filter_map(|line| line.rsplit(' ').next().map(str::to_owned))
        .collect())
}

/// Plays the clip across `path`, and returns the file of what arrived.
fn play(path: &Path, carrier: &str, clip: &FilePath) -> Result<PathBuf> {
    let player = path
        .receiver
        .enter(|| Ok(UdpSocket::bind("0.0.0.0:6000")?))?;
    socket2::SockRef::from(&player).set_recv_buffer_size(4 << 20)?;
    let (from, to) = ("udp://127.0.0.1:5000", "udp://127.0.0.1:6000");
    // Both have 500 ms to repair a loss.
    let ends = match carrier {
        "faircast" => Some([
            format!("faircast recv --listen 0.0.0.0:7000 --to {to}"),
            format!("faircast send --from {from} --to {RECEIVER}:7000 --stats"),
        ]),
        "srt" => Some([
            format!("srt-live-transmit srt://:7000?latency=500 {to}"),
            format!("srt-live-transmit {from} srt://{RECEIVER}:7000?latency=500"),
        ]),
        _ => None,
    };
    let mut running = Vec::new();
    let mut input = format!("udp://{RECEIVER}:6000");
    if let Some([recv, send]) = ends {
        running.push(path.spawn(&path.receiver, "recv", &recv)?);
        await_port(&path.receiver, 7000)?;
        running.push(path.spawn(&path.sender, "send", &send)?);
        input = from.into();
    }
    // Time for a handshake, even if it is lost twice.
    thread::sleep(Duration::from_secs(2));

    let mut ffmpeg = path.sender.command("ffmpeg");
    ffmpeg.args(["-v", "error", "-re", "-i"]).arg(clip).args([
        "-c",
        "copy",
        "-f",
        "mpegts",
        &format!("{input}?pkt_size=1316"),
    ]);
    let _ffmpeg = process::Process::spawn(&mut ffmpeg, &path.directory.join("ffmpeg.log"))?;
    let (name, mut buf) = (path.directory.join("received.ts"), [0; 2048]);
    let mut file = File::create(&name)?;
    player.set_read_timeout(Some(3 * SILENCE))?;
    while let Ok(len) = player.recv(&mut buf) {
        file.write_all(&buf[..len])?;
        player.set_read_timeout(Some(SILENCE))?;
    }
    running
        .iter_mut()
        .try_for_each(process::Process::ensure_running)?;
    Ok(name)
}

pub fn compare(seconds: u32) -> Result<()> {
    let clip = clip(seconds)?;
    let runs = LINKS
        .into_iter()
        .flat_map(|link| CARRIERS.map(|carrier| (link, carrier)));
    let results = side_by_side(runs, |((link, bps, loss), carrier)| {
        let path = Path::new(&format!("{link}-{carrier}"), bps, loss)?;
        Ok((
            link,
            carrier,
            play(&path, carrier, &clip)?,
            path.overflow()?,
        ))
    })?;
    let original = pictures(&clip)?;
    let mut table =
        Table::new("link | carried by | pictures intact | pictures damaged | queue overflow");
    for (link, carrier, file, overflow) in results {
        let shown = pictures(&file)?;
        let intact = shown.intersection(&original).count();
        let [intact, damaged] = [intact, shown.len() - intact]
            .map(|count| percent(count as f64 / original.len() as f64));
        table.row(format_args!(
            "{link} | {carrier} | {intact} | {damaged} | {}",
            percent(overflow)
        ));
    }
    Ok(table.print()?)
}
