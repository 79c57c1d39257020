//! Unmodified ffmpeg at both ends.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::cell::hashes;
use faircast_tests::daemon::wait_within;
use faircast_tests::process::{self, Process};

use crate::mesh::{CHAIN, Mesh, Node};

const URL: &str = "udp://239.77.0.1:5004?ttl=16&pkt_size=1316&buffer_size=1000000";
const FRAMES: usize = 200;

/// The words of `line`, with `FILE` standing for that file of the node.
fn ffmpeg(node: &Node, line: &str, file: &str) -> Command {
    let mut command = node.netns.command("ffmpeg");
    command.args(["-nostdin", "-loglevel", "error"]);
    command.args(line.split(' ').map(|word| match word {
        "FILE" => node.file(file),
        word => word.into(),
    }));
    command
}

#[test]
fn a_camera_crosses_three_hops_whole_where_broadcasts_are_lost() -> Result<()> {
    let fork = [&CHAIN[..], &[(2, 4)]].concat();
    let mesh = Mesh::radio(&fork)?.losing_groups()?.start("", &[])?;
    for node in &mesh.nodes {
        node.netns.ip("route add 239.0.0.0/8 dev wlan0")?;
    }
    let (source, viewers) = (&mesh.nodes[0], &mesh.nodes[3..]);
    let encode = "-f lavfi -i testsrc=size=320x240:rate=25 -t 40 -c:v mpeg2video -g 10 FILE";
    process::output(&mut ffmpeg(source, encode, "clip.ts"))?;
    let sent = process::output(&mut ffmpeg(source, "-i FILE -f framemd5 -", "clip.ts"))?;
    let sent = hashes(&sent);

    let play = format!(
        "-probesize 100000 -i {URL} -fps_mode passthrough -frames:v {FRAMES} -f framemd5 FILE"
    );
    let start = |node, line: &str, file| {
        Process::spawn(&mut ffmpeg(node, line, file), &node.file("ffmpeg.log"))
    };
    let players = viewers.iter().map(|node| start(node, &play, "frames"));
    let players = players.collect::<Result<Vec<_>>>()?;
    let _camera = start(
        source,
        &format!("-re -i FILE -c copy -f mpegts {URL}"),
        "clip.ts",
    )?;

    for (node, mut player) in viewers.iter().zip(players) {
        wait_within("a player", Duration::from_secs(40), || {
            player.has_finished()
        })?;
        let seen = hashes(&fs::read_to_string(node.file("frames"))?);
        assert_eq!(seen.len(), FRAMES);
        // For 3 s the links are on trial, and a busy machine's late pulses may hold the stream up.
        let settled = &seen[100..];
        let places = Vec::from_iter(seen.iter().map(|it| sent.iter().position(|own| own == it)));
        let is_whole = sent.windows(settled.len()).any(|run| run == settled);
        assert!(is_whole, "it showed the frames {places:?}");
    }
    Ok(())
}
