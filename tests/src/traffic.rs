//! Traffic along a [`Path`] that must arrive whole. It waits for each delivery and never for the
//! clock, so a busy machine only makes it slower.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{iter, thread};

use anyhow::{Context, Result, ensure};
use socket2::SockRef;

use crate::capture;
use crate::line::{self, Line};
use crate::netns::Netns;
use crate::packet::{Family, STAMP_LEN};

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(10));

/// A source and a sink with a route between them, and an MTU of 1500.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    pub ends: [&'a Netns; 2],
    pub v4: [IpAddr; 2],
    pub v6: [IpAddr; 2],
}

impl<'a> From<&'a Line> for Path<'a> {
    fn from(line: &'a Line) -> Self {
        let [v4, v6] = Family::BOTH.map(|family| [line::source(family), line::sink(family)]);
        let ends = [&line.source, &line.sink];
        Self { ends, v4, v6 }
    }
}

impl<'a> Path<'a> {
    pub fn reversed(mut self) -> Self {
        self.ends.reverse();
        self.v4.reverse();
        self.v6.reverse();
        self
    }

    fn ends(self, family: Family) -> [(&'a Netns, IpAddr); 2] {
        [0, 1].map(|end| (self.ends[end], family.pick(self.v4, self.v6)[end]))
    }
}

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
    pub fn open<'a>(path: impl Into<Path<'a>>, family: Family) -> Result<Self> {
        let [source, sink] = path.into().ends(family);
        Self::join(bind(source)?, bind(sink)?, family)
    }

    pub fn both<'a>(path: impl Into<Path<'a>>) -> Result<[Self; 2]> {
        let path = path.into();
        Ok([Self::open(path, Family::V4)?, Self::open(path, Family::V6)?])
    }

    /// To a group that the sink joins. Each end must have but one interface.
    pub fn multicast(path: Path<'_>, group: IpAddr) -> Result<Self> {
        let family = if group.is_ipv4() {
            Family::V4
        } else {
            Family::V6
        };
        let [source, (sink, address)] = path.ends(family);
        let (sender, receiver) = (bind(source)?, bind((sink, group))?);
        match (group, address) {
            (IpAddr::V4(group), IpAddr::V4(address)) => {
                sender.set_multicast_ttl_v4(16)?;
                receiver.join_multicast_v4(&group, &address)?;
            }
            (IpAddr::V6(group), _) => {
                SockRef::from(&sender).set_multicast_hops_v6(16)?;
                receiver.join_multicast_v6(&group, 0)?;
            }
            _ => unreachable!("the family is the group's"),
        }
        Self::join(sender, receiver, family)
    }

    fn join(sender: UdpSocket, receiver: UdpSocket, family: Family) -> Result<Self> {
        sender.connect(receiver.local_addr()?)?;
        receiver.set_read_timeout(TIMEOUT)?;
        Ok(Self {
            sender,
            receiver,
            family,
        })
    }

    /// One datagram with `len` bytes of payload.
    pub fn deliver(&self, len: usize) -> Result<()> {
        self.deliver_in_segments(len, 0)
    }

    /// With `UDP_SEGMENT`, unless `segment` is 0.
    pub fn deliver_in_segments(&self, len: usize, segment: usize) -> Result<()> {
        let payload = noise(len);
        let datagrams = payload.chunks(if segment == 0 { len } else { segment });
        self.set_segment(segment)?;
        match self.sender.send(&payload) {
            // Older kernels cannot segment for a device without checksum offload.
            Err(error) if error.raw_os_error() == Some(libc::EIO) => {
                self.set_segment(0)?;
                for datagram in datagrams.clone() {
                    self.sender.send(datagram)?;
                }
            }
            sent => drop(sent?),
        }
        let mut buffer = vec![0; len + 1];
        for expected in datagrams {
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

    fn set_segment(&self, len: usize) -> Result<()> {
        capture::set_option(&self.sender, libc::SOL_UDP, libc::UDP_SEGMENT, len as i32)
    }

    /// Each kind of datagram as the first of an epoch, when a stamp is due, and then many more.
    pub fn deliver_every_kind(flows: &[Self]) -> Result<()> {
        for kind in 0..8 {
            thread::sleep(faircast_mesh::EPOCH);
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

    /// Offers 1.3 Mbit/s for 300 ms, whether or not it arrives.
    pub fn load(&self) -> Result<()> {
        for _ in 0..100 {
            self.sender.send(&[0; 500])?;
            thread::sleep(Duration::from_millis(3));
        }
        Ok(())
    }

    /// Forgets whatever has arrived, and says how many datagrams that was.
    pub fn drain(&self) -> Result<usize> {
        self.receiver.set_nonblocking(true)?;
        let count = iter::from_fn(|| self.receiver.recv(&mut [0]).ok()).count();
        self.receiver.set_nonblocking(false)?;
        Ok(count)
    }
}

fn bind((netns, address): (&Netns, IpAddr)) -> Result<UdpSocket> {
    netns.enter(|| Ok(UdpSocket::bind((address, 0))?))
}

/// Every kind of datagram over `flows`, and TCP in both families over `path`.
pub fn deliver_everything<'a>(path: impl Into<Path<'a>>, flows: &[Udp]) -> Result<()> {
    let path = path.into();
    Udp::deliver_every_kind(flows)?;
    Family::BOTH
        .into_iter()
        .try_for_each(|family| tcp(path, family))
}

/// The sender's end and the receiver's. With port 0, any.
pub fn connect(path: Path, family: Family, port: u16) -> Result<(TcpStream, TcpStream)> {
    let [(source, _), (sink, address)] = path.ends(family);
    let listener = sink.enter(|| Ok(TcpListener::bind((address, port))?))?;
    let address = listener.local_addr()?;
    let patience = Duration::from_secs(10);
    let sender = source.enter(|| Ok(TcpStream::connect_timeout(&address, patience)?))?;
    Ok((sender, listener.accept()?.0))
}

/// Connections that send all that they can, until it is dropped.
pub struct Download {
    ends: Vec<TcpStream>,
    arrived: Arc<AtomicUsize>,
}

impl Download {
    pub fn start(path: Path, family: Family, port: u16, connections: usize) -> Result<Self> {
        let (mut ends, arrived) = (Vec::new(), Arc::<AtomicUsize>::default());
        for _ in 0..connections {
            let (mut sender, mut receiver) = connect(path, family, port)?;
            ends.extend([sender.try_clone()?, receiver.try_clone()?]);
            let arrived = Arc::clone(&arrived);
            thread::spawn(move || while sender.write_all(&[0; 16_384]).is_ok() {});
            thread::spawn(move || {
                while let Ok(len @ 1..) = receiver.read(&mut [0; 16_384]) {
                    arrived.fetch_add(len, Ordering::Relaxed);
                }
            });
        }
        Ok(Self { ends, arrived })
    }

    /// The bytes that have arrived since the last call.
    pub fn take(&self) -> usize {
        self.arrived.swap(0, Ordering::Relaxed)
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        (self.ends.iter()).for_each(|end| drop(end.shutdown(Shutdown::Both)));
    }
}

pub fn tcp<'a>(path: impl Into<Path<'a>>, family: Family) -> Result<()> {
    let (mut sender, mut receiver) = connect(path.into(), family, 0)?;
    sender.set_write_timeout(TIMEOUT)?;
    receiver.set_read_timeout(TIMEOUT)?;
    let (sent, mut received) = (&noise(1 << 20), Vec::new());
    thread::scope(|scope| {
        scope.spawn(move || sender.write_all(sent));
        receiver.read_to_end(&mut received)
    })?;
    ensure!(received == *sent, "TCP over {family:?} was damaged");
    Ok(())
}
