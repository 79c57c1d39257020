//! Valid RTP and RTCP, as seeds.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use faircast_gateway::{Channel, Client, Gateway, Settings, control_address};

use crate::{drain, step};

const fn host(number: u8) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, number)), 5004)
}

pub const SENDER: SocketAddr = host(1);
pub const GATEWAY: SocketAddr = host(2);
pub const RECEIVER: SocketAddr = host(3);
pub const STRANGER: SocketAddr = host(4);

/// A packet of the stream with SSRC 7, at 25 frames a second.
fn packet(kind: u8, number: u16, payload: &[u8]) -> Vec<u8> {
    let (sequence, timestamp) = (
        number.to_be_bytes(),
        (3600 * u32::from(number)).to_be_bytes(),
    );
    [
        &[0x80, 0x80 | kind],
        &sequence[..],
        &timestamp,
        &[0, 0, 0, 7],
        payload,
    ]
    .concat()
}

/// The RTP packets of three short streams: H.264, H.265 and MPEG-TS.
pub fn streams() -> [Vec<Vec<u8>>; 3] {
    let h264: [&[u8]; 6] = [
        b"\x78\x00\x04\x67\x42\x00\x1e\x00\x02\x68\xce",
        b"\x7c\x85\x88\x84",
        b"\x7c\x45\x00\x00",
        b"\x41\x9a\x00",
        b"\x01\x9e\x00",
        b"\x41\x9a\x00",
    ];
    let h265: [&[u8]; 5] = [
        b"\x60\x01\x00\x03\x40\x01\x0c\x00\x03\x42\x01\x01",
        b"\x62\x01\x93\xaf",
        b"\x62\x01\x53\x00",
        b"\x02\x01\xd0",
        b"\x00\x02\xe0",
    ];
    let cell = |start: &[u8]| [start, &[0xff; 188][start.len()..]].concat();
    let key = cell(b"\x47\x41\x00\x30\x01\x40\x00\x00\x01\xe0");
    let other = cell(b"\x47\x41\x00\x11\x00\x00\x01\xe0");
    let ts: [&[u8]; 3] = [&key, &other, &other];
    [(96, &h264[..]), (97, &h265), (33, &ts)].map(|(kind, payloads)| {
        let numbered = payloads.iter().zip(1..);
        numbered
            .map(|(payload, number)| packet(kind, number, payload))
            .collect()
    })
}

/// Both draw the same keys every time, so a recorded handshake stays valid.
pub fn ends() -> (Gateway, Client) {
    let settings = Settings {
        guests: 2,
        ..Settings::default()
    };
    let mut gateway = Gateway::new(settings, [0; 32]);
    gateway.set_receivers(0.0, &[RECEIVER]);
    (gateway, Client::new(None, None, [1; 32]))
}

/// Scripts of what a gateway and its client each hear of `stream`. Action 0 is RTP and 1 is RTCP.
pub fn session(stream: &[Vec<u8>]) -> [Vec<u8>; 2] {
    const PAUSE: u8 = 12;
    let (mut gateway, mut client) = ends();
    let [mut to_gateway, mut to_client] = [Vec::new(), Vec::new()];
    let (mut now, mut client_pause) = (0.0, 0);
    for (model, number) in stream.iter().cycle().zip(1..16) {
        now += f64::from(PAUSE).powi(2) / 1e3;
        client_pause = client_pause.max(PAUSE);
        let datagram = packet(model[1] & 0x7f, number, &model[12..]);
        gateway.on_rtp(now, SENDER, &datagram);
        to_gateway.extend(step(0, PAUSE, &datagram));
        for out in drain(|| gateway.poll(now)) {
            let is_rtcp = out.channel == Channel::Rtcp;
            if out.to.ip() == RECEIVER.ip() {
                hear(&mut client, now, is_rtcp, GATEWAY, &out.bytes);
                to_client.extend(step(
                    is_rtcp.into(),
                    std::mem::take(&mut client_pause),
                    &out.bytes,
                ));
            }
        }
        for (_, report) in drain(|| client.poll(now, |_| Some(control_address(RECEIVER)))) {
            gateway.on_rtcp(now, control_address(RECEIVER), &report);
            to_gateway.extend(step(1, 0, &report));
        }
    }
    [to_gateway, to_client]
}

pub fn hear(client: &mut Client, now: f64, is_rtcp: bool, from: SocketAddr, datagram: &[u8]) {
    if is_rtcp {
        client.on_rtcp(now, control_address(from), datagram);
    } else {
        client.on_rtp(now, from, datagram);
    }
}
