//! What a flow carries, and the keys of a `[[flow]]` that say so.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde::Deserialize;

use super::file::FlowTable;

/// Frames: a key frame each second.
const DEFAULT_GOP: usize = 30;

#[derive(Clone, Debug)]
pub enum Traffic {
    Stream(Stream),
    Camera(Camera),
    /// A download, and the rate that its user hopes for from all its connections together.
    Tcp {
        kbps: Option<u32>,
        connections: usize,
    },
    /// The last node of the path loads one every two seconds, over a new connection.
    Pages {
        bytes: usize,
    },
    /// Two programs, of which the client prints JSON that holds `goodput_bps`.
    Command {
        server: Vec<String>,
        client: Vec<String>,
    },
    /// H.264 with B-frames, which ffmpeg sends over RTP.
    Film {
        kbps: u32,
    },
}

/// Low-latency H.264 over RTP, each frame in one burst.
#[derive(Clone, Copy, Debug)]
pub struct Camera {
    pub kbps: u32,
    /// Frames from one key frame to the next.
    pub gop: usize,
    /// Only the RTP header can be read, as with SRTP.
    pub encrypted: bool,
    pub scenery: Scenery,
    pub over: Over,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, Hash, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Scenery {
    #[default]
    Busy,
    /// Key frames are over ten times the size of the others, as a fixed camera's are.
    Still,
}

/// What carries a camera's RTP.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Over {
    #[default]
    Udp,
    /// Interleaved, as in RTSP.
    Tcp,
    /// With a passphrase.
    Srt,
}

/// UDP at a constant rate of packets.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    pub pps: f64,
    /// Each packet's UDP payload is drawn from between these two.
    pub bytes: [usize; 2],
    /// With two or three, packets take AF41, AF42 and AF43 in turn. With one they take the flow's mark.
    pub layers: usize,
}

impl Traffic {
    pub(super) fn is_program(&self) -> bool {
        matches!(self, Self::Command { .. } | Self::Film { .. })
    }

    pub fn is_scheduled(&self) -> bool {
        matches!(self, Self::Stream(_) | Self::Camera(_) | Self::Pages { .. })
    }

    pub fn is_tcp(&self) -> bool {
        match self {
            Self::Camera(camera) => camera.over == Over::Tcp,
            other => matches!(other, Self::Tcp { .. } | Self::Pages { .. }),
        }
    }

    /// Whether each packet of the schedule goes as one datagram, with no answer.
    pub fn is_plain_udp(&self) -> bool {
        match self {
            Self::Camera(camera) => camera.over == Over::Udp,
            other => matches!(other, Self::Stream(_)),
        }
    }

    pub(super) fn usual_deadline(&self) -> Duration {
        match self {
            Self::Camera(_) => Duration::from_millis(400),
            Self::Pages { .. } => Duration::from_secs(3),
            _ => Duration::MAX,
        }
    }
}

impl FlowTable {
    pub fn traffic(&self) -> Result<Traffic> {
        let command = match (self.server.clone(), self.client.clone()) {
            (None, None) => None,
            (Some(server), Some(client)) if !server.is_empty() && !client.is_empty() => {
                Some(Traffic::Command { server, client })
            }
            _ => bail!("give both server and client, each a program and its arguments"),
        };
        ensure!(
            self.page_kb.is_none_or(|kb| (1..=100_000).contains(&kb)),
            "set page_kb between 1 and 100000"
        );
        let pages = self.page_kb.map(|kb| Traffic::Pages { bytes: 1000 * kb });
        let kinds = [
            self.stream()?,
            command,
            self.video()?,
            self.download()?,
            pages,
        ];
        let mut kinds = kinds.into_iter().flatten();
        match (kinds.next(), kinds.next()) {
            (Some(traffic), None) => Ok(traffic),
            _ => bail!(
                "give exactly one of: pps and bytes; tcp; page_kb; server and client; video_kbps"
            ),
        }
    }

    fn stream(&self) -> Result<Option<Traffic>> {
        Ok(
            match (self.pps, self.bytes, self.layers.or(self.max_bytes)) {
                (None, None, None) => None,
                (Some(pps), Some(bytes), _) => Some(Traffic::Stream(Stream {
                    pps,
                    bytes: [bytes, self.max_bytes.unwrap_or(bytes)],
                    layers: self.layers.unwrap_or(1),
                })),
                _ => bail!("constant-rate UDP needs both pps and bytes"),
            },
        )
    }

    fn download(&self) -> Result<Option<Traffic>> {
        let (kbps, connections) = (self.tcp_kbps, self.connections.unwrap_or(1));
        let is_download = self.tcp || kbps.is_some();
        ensure!(kbps != Some(0), "set tcp_kbps above 0");
        ensure!(
            is_download || self.connections.is_none(),
            "connections needs tcp or tcp_kbps"
        );
        ensure!(
            (1..=64).contains(&connections),
            "set connections between 1 and 64"
        );
        Ok(is_download.then_some(Traffic::Tcp { kbps, connections }))
    }

    fn video(&self) -> Result<Option<Traffic>> {
        let is_camera = self.video_kbps.is_some() && !self.film;
        ensure!(
            is_camera
                || (self.gop, self.encrypted, self.scenery, self.over) == (None, None, None, None),
            "scenery, over, gop and encrypted need video_kbps, without film"
        );
        let Some(kbps) = self.video_kbps else {
            ensure!(!self.film, "a film needs video_kbps");
            return Ok(None);
        };
        let gop = self.gop.unwrap_or(DEFAULT_GOP);
        ensure!(kbps > 0, "set video_kbps above 0");
        ensure!((1..=900).contains(&gop), "set gop between 1 and 900 frames");
        Ok(Some(match self.film {
            true => Traffic::Film { kbps },
            false => Traffic::Camera(Camera {
                kbps,
                gop,
                encrypted: self.encrypted.unwrap_or(false),
                scenery: self.scenery.unwrap_or_default(),
                over: self.over.unwrap_or_default(),
            }),
        }))
    }
}
