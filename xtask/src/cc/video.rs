//! The same H.264 through `faircast`, SRT and RIST, over the same paths and with the same latency.

use std::collections::{HashMap, HashSet};
use std::iter::from_fn;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};
use faircast::transport::Options;
use faircast::transport::machine::{Client, Ecn, Labeller, Route, Server};
use faircast_base::ts::{self, CELL};
use faircast_tests::cell::hashes;
use faircast_tests::netns::Netns;
use faircast_tests::process::{self, side_by_side};

use super::carrier::{Carrier, Ends, PLAYER, RECEIVER, SOURCE, socket};
use super::wire::{HEADERS, Weather, Wire};
use super::{Args, Table};
use crate::workspace;

const CARRIERS: [Carrier; 3] = [Carrier::FairCast, Carrier::Srt, Carrier::Rist];
const LATENCIES_MS: [u64; 2] = [120, 500];
/// Runs at one time, which two cores keep up with.
const ABREAST: usize = 12;
/// Where the path takes the sender's packets.
const PATH: &str = "127.0.0.1:8000";
const FRAME: Duration = Duration::from_millis(40);
const DATAGRAM: usize = 7 * CELL;
const TICK: Duration = Duration::from_millis(1);
/// Time for a handshake, even if it is lost a few times, and for the last frame.
const LEAD: Duration = Duration::from_secs(4);
const TRAIL: Duration = Duration::from_secs(1);
/// How much later than the latency and the path's delay a datagram is still on time.
const SLACK: Duration = FRAME;

/// The stream as a camera sends it: each picture at once, in datagrams of its own.
struct Clip {
    datagrams: Vec<(Duration, Vec<u8>)>,
    video: ts::Video,
    pictures: HashSet<String>,
}

impl Clip {
    fn end(&self) -> Duration {
        self.datagrams.last().map_or(LEAD, |last| last.0) + TRAIL
    }

    fn new(seconds: u32) -> Result<Self> {
        let recipe = format!(
            "-f lavfi -i testsrc2=size=640x360:rate=25 -t {seconds} -c:v libx264 \
             -preset veryfast -tune zerolatency -b:v 1800k -maxrate 1800k -bufsize 400k -g 25 -f mpegts"
        );
        let file = faircast_lab::camera::encoded(&recipe)?;
        let (mut video, mut frames) = (ts::Video::default(), vec![Vec::new()]);
        for cell in fs::read(&file)?.as_chunks().0 {
            if video.is_known() & video.begins(cell).is_some() {
                frames.push(Vec::new());
            }
            frames.last_mut().into_iter().for_each(|f| f.extend(cell));
        }
        let datagrams = frames.iter().zip(0..).flat_map(|(frame, number)| {
            let at = LEAD + FRAME * number;
            frame.chunks(DATAGRAM).map(move |bytes| (at, bytes.into()))
        });
        Ok(Self {
            datagrams: datagrams.collect(),
            video,
            pictures: pictures(&file)?,
        })
    }
}

/// The checksum of each picture that can be decoded.
fn pictures(file: &Path) -> Result<HashSet<String>> {
    if fs::metadata(file)?.len() == 0 {
        return Ok(HashSet::new());
    }
    let mut ffmpeg = Command::new("ffmpeg");
    ffmpeg.args("-nostdin -v quiet -max_error_rate 1 -threads 1 -i".split(' '));
    let output = "-fps_mode passthrough -f framehash -hash adler32 -".split(' ');
    let listing = process::output(ffmpeg.arg(file).args(output))?;
    Ok(HashSet::from_iter(hashes(&listing)))
}

/// What came of a run.
struct Record {
    title: String,
    directory: PathBuf,
    deadline: Duration,
    /// Bytes of IP that the two ends have sent.
    bytes: usize,
    played: Vec<(Duration, Vec<u8>)>,
}

struct Run {
    record: Record,
    ends: Ends,
    wire: Wire,
    /// The path's two ends, and the source, which is the player too.
    near: UdpSocket,
    far: UdpSocket,
    player: UdpSocket,
    sender: Option<std::net::SocketAddr>,
}

impl Run {
    fn start(weather: Weather, latency: u64, carrier: Carrier, seed: u64) -> Result<Self> {
        let netns = Netns::new()?;
        let record = Record::new(weather, latency, carrier);
        Ok(Self {
            near: socket(&netns, PATH)?,
            far: socket(&netns, "127.0.0.1:0")?,
            player: socket(&netns, PLAYER)?,
            ends: carrier.start(&netns, &record.directory, PATH, latency)?,
            wire: Wire::new(weather, seed),
            sender: None,
            record,
        })
    }

    fn step(&mut self, now: Duration) -> Result<()> {
        while let Some((back, bytes)) = self.wire.poll(now) {
            match self.sender.filter(|_| back) {
                Some(sender) => self.near.send_to(&bytes, sender)?,
                None => self.far.send_to(&bytes, RECEIVER)?,
            };
        }
        let mut buf = [0; 2048];
        for (back, socket) in [(false, &self.near), (true, &self.far)] {
            while let Ok((len, from)) = socket.recv_from(&mut buf) {
                self.sender = if back { self.sender } else { Some(from) };
                self.record.bytes += if now >= LEAD { len + HEADERS } else { 0 };
                self.wire.send(now, back, &buf[..len]);
            }
        }
        while let Ok(len) = self.player.recv(&mut buf) {
            self.record.played.push((now, buf[..len].into()));
        }
        Ok(())
    }
}

impl Record {
    fn new(weather: Weather, latency: u64, carrier: Carrier) -> Self {
        let title = format!("{} | {latency} | {}", weather.name(), carrier.name());
        Self {
            directory: workspace::target()
                .join("cc")
                .join(title.replace(" | ", "-")),
            title,
            deadline: Duration::from_millis(latency) + weather.delay() + SLACK,
            bytes: 0,
            played: Vec::new(),
        }
    }

    /// What is late is of no use to a player, so the rest is decoded.
    fn row(&self, clip: &Clip) -> Result<String> {
        let mut sent = HashMap::<&[u8], Vec<Duration>>::new();
        for (at, bytes) in &clip.datagrams {
            sent.entry(bytes).or_default().push(*at);
        }
        let (mut stream, mut delays) = (Vec::<u8>::new(), Vec::new());
        for (at, bytes) in &self.played {
            // Tables repeat, so nothing tells when those were sent.
            let is_video = bytes
                .as_chunks()
                .0
                .iter()
                .any(|cell| clip.video.holds(cell));
            let times = sent
                .get(&bytes[..])
                .filter(|_| is_video)
                .into_iter()
                .flatten();
            let delay = times.filter_map(|sent| at.checked_sub(*sent)).min();
            delays.extend(delay);
            if delay.is_none_or(|delay| delay <= self.deadline) {
                stream.extend(bytes);
            }
        }
        let file = self.directory.join("received.ts");
        fs::create_dir_all(&self.directory)?;
        fs::write(&file, stream)?;
        let shown = pictures(&file)?;
        let intact = shown.intersection(&clip.pictures).count();
        let [intact, damaged] = [intact, shown.len() - intact]
            .map(|count| format!("{:.1}%", 100.0 * count as f64 / clip.pictures.len() as f64));
        delays.sort();
        let [median, high] = [50, 95].map(|percentile| {
            let delay = delays.get(delays.len() * percentile / 100);
            delay.map_or("-".into(), |delay| delay.as_millis().to_string())
        });
        let payload: usize = clip.datagrams.iter().map(|(_, bytes)| bytes.len()).sum();
        let (title, wire) = (&self.title, self.bytes as f64 / payload as f64);
        Ok(format!(
            "{title} | {intact} | {damaged} | {median} / {high} | {wire:.2}"
        ))
    }
}

/// Returns the longest that this thread was kept from its paths.
fn play(runs: &mut [Run], clip: &Clip) -> Result<Duration> {
    let mut datagrams = clip.datagrams.iter().peekable();
    let (start, mut now, mut stall) = (Instant::now(), Duration::ZERO, Duration::ZERO);
    while now < clip.end() {
        thread::sleep(TICK);
        let before = std::mem::replace(&mut now, start.elapsed());
        stall = stall.max(now - before);
        while let Some((_, bytes)) = datagrams.next_if(|(at, _)| *at <= now) {
            for run in &*runs {
                run.player.send_to(bytes, SOURCE)?;
            }
        }
        runs.iter_mut().try_for_each(|run| run.step(now))?;
    }
    for run in runs {
        run.ends.ensure_running()?;
    }
    Ok(stall)
}

/// FairCast's own state machines, with no sockets and no scheduler.
fn simulate(weather: Weather, latency: u64, clip: &Clip, seed: u64) -> Result<Record> {
    let mut options = Options::default();
    options.latency = Duration::from_millis(latency);
    let route = Route {
        peer: RECEIVER.parse()?,
        local: None,
    };
    let mut labeller = Labeller::new(options.format);
    let mut client = Client::new(Duration::ZERO, route.peer, options);
    let mut server = Server::new(Duration::ZERO, None);
    let mut record = Record::new(weather, latency, Carrier::FairCast);
    let (mut wire, mut datagrams) = (Wire::new(weather, seed), clip.datagrams.iter().peekable());
    for now in (0..)
        .map(|tick| TICK * tick)
        .take_while(|&now| now < clip.end())
    {
        let mut packets = Vec::new();
        while let Some((back, bytes)) = wire.poll(now) {
            if back {
                client.on_packet(now, &bytes);
            } else if let Some(reply) = server.on_packet(now, route, Ecn::NotEct, &bytes) {
                packets.push((true, reply));
            }
        }
        while let Some((_, bytes)) = datagrams.next_if(|(at, _)| *at <= now) {
            let mut bytes = bytes.clone().into();
            let label = labeller.label(&mut bytes);
            client.stream.push(now, bytes, label);
        }
        packets.extend(from_fn(|| Some((true, server.poll_transmit(now)?.1))));
        packets.extend(from_fn(|| {
            let mut packet = Vec::new();
            client
                .poll_transmit(now, &mut packet)
                .map(|_| (false, packet))
        }));
        for (back, packet) in packets {
            record.bytes += if now >= LEAD {
                packet.len() + HEADERS
            } else {
                0
            };
            wire.send(now, back, &packet);
        }
        (record.played).extend(from_fn(|| Some((now, server.poll_datagram(now)?.into()))));
    }
    Ok(record)
}

pub fn compare(args: &Args) -> Result<()> {
    let Args {
        seconds,
        ref only,
        seed,
        ..
    } = *args;
    let halfway = LEAD + Duration::from_secs(seconds.into()) / 2;
    let mut paths = [0.0, 0.02, 0.1].map(Weather::Loss).to_vec();
    paths.extend([Weather::Bursts, Weather::Halving(halfway), Weather::Radio]);
    let names = Vec::from_iter(paths.iter().map(|path| path.name()));
    for name in only {
        ensure!(
            names.contains(name),
            "no path is called `{name}`: use one of {}",
            names.join(", ")
        );
    }
    paths.retain(|path| only.is_empty() || only.contains(&path.name()));
    let cells = paths
        .iter()
        .flat_map(|&path| LATENCIES_MS.map(|ms| (path, ms)));

    let clip = Clip::new(seconds)?;
    let mut table = Table::new(
        "path | latency, ms | carried by | intact on time | damaged | delay, ms: median / 95% | bytes sent per byte",
    );
    if args.simulated {
        for row in side_by_side(cells, |(path, ms)| {
            simulate(path, ms, &clip, seed)?.row(&clip)
        })? {
            table.row(format_args!("{row}"));
        }
        return Ok(table.print()?);
    }
    let plans = Vec::from_iter(cells.flat_map(|(path, ms)| CARRIERS.map(|c| (path, ms, c))));
    let mut stall = Duration::ZERO;
    for plans in plans.chunks(ABREAST) {
        // A program ends with the thread that started it.
        let runs = plans
            .iter()
            .map(|&(path, ms, c)| Run::start(path, ms, c, seed));
        let mut runs = runs.collect::<Result<Vec<_>>>()?;
        stall = stall.max(play(&mut runs, &clip)?);
        let records = Vec::from_iter(runs.into_iter().map(|run| run.record));
        for row in side_by_side(records, |record| record.row(&clip))? {
            table.row(format_args!("{row}"));
        }
    }
    table.print()?;
    println!(
        "The paths stood still for {} ms at most.",
        stall.as_millis()
    );
    Ok(())
}
