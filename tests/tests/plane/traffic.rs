//! Traffic along a [`Line`] that must arrive whole. It waits for each delivery and never for the
//! clock, so a busy machine only makes it slower.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use faircast_tests::capture;
use faircast_tests::line::{self, Line};
use faircast_tests::packet::{Family, STAMP_LEN};

const PATIENCE: Option<Duration> = Some(Duration::from_secs(10));

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

pub struct Udp {
    pub sender: UdpSocket,
    receiver: UdpSocket,
    family: Family,
}

impl Udp {
    pub fn open(line: &Line, family: Family) -> Result<Self> {
        let receiver = line
            .sink
            .enter(|| Ok(UdpSocket::bind((line::sink(family), 0))?))?;
        let sender = line
            .source
            .enter(|| Ok(UdpSocket::bind((line::source(family), 0))?))?;
        sender.connect(receiver.local_addr()?)?;
        receiver.set_read_timeout(PATIENCE)?;
        Ok(Self {
            sender,
            receiver,
            family,
        })
    }

    pub fn both(line: &Line) -> Result<[Self; 2]> {
        Ok([Self::open(line, Family::V4)?, Self::open(line, Family::V6)?])
    }

    /// One datagram with `len` bytes of payload.
    pub fn deliver(&self, len: usize) -> Result<()> {
        self.deliver_in_segments(len, 0)
    }

    /// With `UDP_SEGMENT`, unless `segment` is 0.
    pub fn deliver_in_segments(&self, len: usize, segment: usize) -> Result<()> {
        capture::set_option(
            &self.sender,
            libc::SOL_UDP,
            libc::UDP_SEGMENT,
            segment as i32,
        )?;
        let payload = noise(len);
        self.sender.send(&payload)?;
        let mut buffer = vec![0; len + 1];
        for expected in payload.chunks(if segment == 0 { len } else { segment }) {
            let what = || {
                format!(
                    "{len} bytes over {:?}, in segments of {segment}",
                    self.family
                )
            };
            let received = self
                .receiver
                .recv(&mut buffer)
                .with_context(|| format!("lost {}", what()))?;
            ensure!(&buffer[..received] == expected, "damaged {}", what());
        }
        Ok(())
    }

    /// Each kind of datagram as the first of an epoch, when a stamp is due, and then many more.
    pub fn deliver_every_kind(flows: &[Self]) -> Result<()> {
        for kind in 0..8 {
            thread::sleep(faircast::mesh::EPOCH);
            for flow in flows {
                let full = 1500 - flow.family.header_len() - 8;
                let stampable = full - STAMP_LEN;
                let kinds = [
                    (1, 0),
                    (333, 0),
                    (stampable, 0),
                    (stampable + 1, 0),
                    (full, 0),
                    (5000, 0),
                    (400, 100),
                    (8 * full + 7, full),
                ];
                let (len, segment) = kinds[kind];
                (0..10).try_for_each(|_| flow.deliver_in_segments(len, segment))?;
            }
        }
        Ok(())
    }

    /// Forgets whatever has arrived.
    pub fn drain(&self) -> Result<()> {
        self.receiver.set_nonblocking(true)?;
        while self.receiver.recv(&mut [0]).is_ok() {}
        Ok(self.receiver.set_nonblocking(false)?)
    }
}

pub fn tcp(line: &Line, family: Family) -> Result<()> {
    let listener = line
        .sink
        .enter(|| Ok(TcpListener::bind((line::sink(family), 0))?))?;
    let address = listener.local_addr()?;
    let mut sender = line.source.enter(|| {
        Ok(TcpStream::connect_timeout(
            &address,
            Duration::from_secs(10),
        )?)
    })?;
    let (mut receiver, _) = listener.accept()?;
    sender.set_write_timeout(PATIENCE)?;
    receiver.set_read_timeout(PATIENCE)?;
    let (sent, mut received) = (&noise(2 << 20), Vec::new());
    thread::scope(|scope| {
        scope.spawn(move || sender.write_all(sent));
        receiver.read_to_end(&mut received)
    })?;
    ensure!(received == *sent, "TCP over {family:?} was damaged");
    Ok(())
}
