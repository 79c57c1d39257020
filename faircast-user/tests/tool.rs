//! The `faircast` command as a user runs it, on loopback.

use std::fs::File;
use std::io::{BufRead, BufReader, Lines, Write};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

/// Only a broken run waits this long.
const TIMEOUT: Duration = Duration::from_secs(40);

fn faircast(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_faircast"));
    command.args(line.split_whitespace());
    command
}

struct Running(Child, Option<Lines<BufReader<ChildStdout>>>);

impl Running {
    fn new(line: &str) -> Self {
        Self::writing_to(line, Stdio::piped(), Stdio::null())
    }

    fn writing_to(line: &str, output: Stdio, log: Stdio) -> Self {
        let mut child = faircast(line).stdout(output).stderr(log).spawn().unwrap();
        let lines = child.stdout.take().map(|out| BufReader::new(out).lines());
        Self(child, lines)
    }

    /// Reads JSON lines until one satisfies `wanted`.
    fn until(&mut self, wanted: impl Fn(&Value) -> bool) -> Value {
        let lines = self.1.as_mut().unwrap().take(TIMEOUT.as_secs() as usize);
        let mut values = lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap());
        values.find(wanted).expect("no such line")
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

fn socket(host: &str) -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind((host, 0)).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_millis(200)))
        .unwrap();
    let addr = socket.local_addr().unwrap();
    (socket, addr)
}

fn free_port(host: &str) -> SocketAddr {
    socket(host).1
}

fn key_file(name: &str, secret: &str) -> String {
    let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
    std::fs::write(&path, secret).unwrap();
    path.display().to_string()
}

/// Repeats `datagram` until it comes out unchanged at `player`.
fn carry(datagram: &[u8], input: SocketAddr, player: &UdpSocket) {
    let (start, mut buf) = (Instant::now(), vec![0; 1 << 16]);
    while start.elapsed() < TIMEOUT {
        player.send_to(datagram, input).unwrap();
        while let Ok(len) = player.recv(&mut buf) {
            if buf[..len] == *datagram {
                return;
            }
        }
    }
    panic!("a datagram of {} bytes did not arrive", datagram.len());
}

#[test]
fn datagrams_keep_their_boundaries_and_ecn_works_over_both_families() {
    let key = key_file("shared.key", "0123456789abcdef\n");
    for (host, any, cc) in [
        ("127.0.0.1", "0.0.0.0", "adtfrc"),
        ("::1", "[::]", "wmpld"),
        ("127.0.0.1", "[::]", "multfrc-lerd"),
    ] {
        let ((player, output), input, link) = (socket(host), free_port(host), free_port(host));
        let (rates, rate_to) = socket(host);
        let _recv = Running::new(&format!(
            "recv --listen {any}:{} --to udp://{output} --key-file {key}",
            link.port()
        ));
        let mut send = Running::new(&format!(
            "send --from udp://{input} --to {link} --cc {cc} --key-file {key} --rate-to udp://{rate_to} --json"
        ));
        for len in [1316, 0, 1, 1472, 65_000] {
            carry(
                &(0..len).map(|i| (i % 251) as u8).collect::<Vec<_>>(),
                input,
                &player,
            );
        }
        let stats =
            send.until(|stats| stats["ecn"] == true && stats["allowed_bps"].as_u64() > Some(0));
        assert_eq!(stats["cc"], cc);

        let mut buf = [0; 2048];
        let len = rates.recv(&mut buf).unwrap();
        assert!(serde_json::from_slice::<Value>(&buf[..len]).unwrap()["allowed_bps"].is_u64());
    }
}

/// A loaded machine may lose some of them.
#[test]
fn datagrams_that_are_read_and_handed_on_in_runs_stay_whole_and_in_order() {
    let host = "127.0.0.1";
    let ((player, output), input, link) = (socket(host), free_port(host), free_port(host));
    let _recv = Running::new(&format!("recv --listen {link} --to udp://{output}"));
    let _send = Running::new(&format!(
        "send --from udp://{input} --to {link} --latency-ms 2000"
    ));
    carry(b"first", input, &player);
    let numbered = |n: u16| n.to_be_bytes().repeat(if n % 7 == 6 { 30 } else { 50 });
    (0..2000).for_each(|n| _ = player.send_to(&numbered(n), input).unwrap());

    let (start, mut buf, mut numbers) = (Instant::now(), [0; 2048], Vec::new());
    while numbers.len() < 100 {
        assert!(start.elapsed() < TIMEOUT, "only {numbers:?} arrived");
        while let Ok(len) = player.recv(&mut buf) {
            if buf[..len] != *b"first" {
                numbers.push(u16::from_be_bytes([buf[0], buf[1]]));
                assert_eq!(buf[..len], numbered(numbers[numbers.len() - 1]));
            }
        }
    }
    assert!(numbers.is_sorted_by(|a, b| a < b), "{numbers:?}");
    carry(b"last", input, &player);
}

#[test]
fn the_stream_resumes_after_either_end_is_killed() {
    let ((player, output), input, link) = (
        socket("127.0.0.1"),
        free_port("127.0.0.1"),
        free_port("127.0.0.1"),
    );
    let lines = [
        format!("send --from udp://{input} --to {link}"),
        format!("recv --listen {link} --to udp://{output}"),
    ];
    let mut ends = lines.each_ref().map(|line| Some(Running::new(line)));
    carry(b"first", input, &player);
    for (end, line) in ends.iter_mut().zip(&lines) {
        *end = None;
        *end = Some(Running::new(line));
        carry(line.as_bytes(), input, &player);
    }
}

#[test]
fn no_output_that_is_full_or_unread_holds_up_a_stream() {
    let (_reader, mut unread) = UnixStream::pair().unwrap();
    unread.set_nonblocking(true).unwrap();
    while unread.write(&[0; 4096]).is_ok() {}
    unread.set_nonblocking(false).unwrap();
    let outputs: [OwnedFd; 2] = [unread.into(), File::create("/dev/full").unwrap().into()];
    let streams = outputs.map(|out| {
        let host = "127.0.0.1";
        let ((player, output), input, link) = (socket(host), free_port(host), free_port(host));
        let out = || Stdio::from(out.try_clone().unwrap());
        let ends = [
            format!("send --from udp://{input} --to {link} --stats"),
            format!("recv --listen {link} --to udp://{output} --json"),
        ];
        let ends = ends.map(|line| Running::writing_to(&line, out(), out()));
        carry(b"before", input, &player);
        (ends, input, player)
    });
    // By then each has tried to print twice.
    std::thread::sleep(Duration::from_millis(2200));
    for (_ends, input, player) in streams {
        carry(b"after", input, &player);
    }
}

#[test]
fn a_reader_that_has_seen_enough_ends_the_command() {
    let link = free_port("127.0.0.1");
    let mut recv = Running::new(&format!(
        "recv --listen {link} --to udp://127.0.0.1:9 --json"
    ));
    recv.1 = None;
    let start = Instant::now();
    while recv.0.try_wait().unwrap().is_none() {
        assert!(start.elapsed() < TIMEOUT);
        std::thread::sleep(Duration::from_millis(50));
    }
    assert!(recv.0.wait().unwrap().success());
}

#[test]
fn the_receiver_names_the_algorithm_that_the_sender_uses() {
    for cc in ["delay", "adtfrc"] {
        let (link, input) = (free_port("127.0.0.1"), free_port("127.0.0.1"));
        let line = format!("recv --listen {link} --to udp://127.0.0.1:9");
        let mut recv = Running::writing_to(&line, Stdio::null(), Stdio::piped());
        let _send = Running::new(&format!("send --from udp://{input} --to {link} --cc {cc}"));
        let mut log = BufReader::new(recv.0.stderr.take().unwrap()).lines();
        let said = log.find_map(|line| line.ok().filter(|line| line.contains("receiving from")));
        assert!(said.unwrap().ends_with(&format!("which uses {cc}")));
    }
}

#[test]
fn both_ends_of_perf_count_the_same_bytes() {
    let link = free_port("127.0.0.1");
    let mut server = Running::new(&format!("perf --listen {link} --json"));
    let client = Running::new(&format!(
        "perf --to {link} --seconds 1 --max-bps 2M --latency-ms 5000 --json"
    ))
    .until(|_| true);
    let served = server.until(|_| true);
    assert_eq!(served["delivered_bytes"], client["delivered_bytes"]);
    assert!(
        (1..2_000_000).contains(&client["goodput_bps"].as_u64().unwrap()),
        "{client}"
    );
}

#[test]
fn bad_input_is_named_with_its_fix() {
    let (_taken, busy) = socket("127.0.0.1");
    let send = format!("send --from udp://{busy} --to {busy}");
    let rows = [
        (send.clone(), "choose another port"),
        (
            format!("send --from {busy} --to {busy}"),
            "write udp://127.0.0.1:5000",
        ),
        (
            format!("send --from udp://{busy} --to 127.0.0.1"),
            "not one host and a port",
        ),
        (format!("{send} --cc reno"), "multfrc-lerd"),
        (format!("{send} --latency-ms 1"), "use 20 to 10000"),
        (format!("{send} --mtu 100"), "use 576 to 9000"),
        (format!("{send} --max-bps fast"), "800k"),
        (format!("{send} --discounts 1,0.2,0.5"), "fall from 1"),
        (
            format!("{send} --key-file /nonexistent"),
            "key file /nonexistent",
        ),
        (
            format!("{send} --key-file {}", key_file("short.key", "hunter2")),
            "/dev/urandom",
        ),
        (
            format!("recv --listen {busy} --to udp://{busy}"),
            "another port",
        ),
        (
            format!("perf --listen {busy} --cc tfrc"),
            "cannot be used with",
        ),
        ("perf".into(), "--listen"),
    ];
    for (line, fix) in rows {
        let output = faircast(&line).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && error.contains(fix),
            "{line}: {error}"
        );
    }
}
