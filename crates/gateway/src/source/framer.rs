//! Finds a stream's format, and where its frames begin and end.

use std::mem::take;

use faircast_common::media::{self, Content, Inspector, Rank, Role, Unit};

use super::nal::{Contents, Parameters};
use super::{Format, Frame, Packet, ts};
use crate::ahead;

/// A frame that has not ended by this age, in seconds, or this size goes on in parts.
const MAX_WAIT: f64 = 0.1;
const MAX_PACKETS: usize = 1024;
/// Packets after which a stream that has shown no format is taken to have none.
const MAX_EARLY: usize = 16;
/// A stream that marks no key frame for this many seconds is taken to heal by itself. It is longer
/// than x264's default GOP.
const KEYLESS: f64 = 12.0;

pub struct Framer {
    wanted: Format,
    format: Format,
    /// The frame so far, or the stream so far while its format is not known.
    packets: Vec<Packet>,
    cells: Vec<ts::Cell>,
    began: f64,
    timestamp: u32,
    payload_type: u8,
    missing: u16,
    /// The rank of the picture that the next packets belong to, if one has begun.
    picture: Option<Rank>,
    /// Part of that picture has gone on already.
    split: bool,
    /// The last key frame's arrival and timestamp.
    key: (f64, Option<u32>),
    /// Some frame of an opaque stream has had several packets, so a marker is worth waiting for.
    fragmented: bool,
    /// Some of `packets` are a picture's.
    holds_picture: bool,
    inspector: Inspector,
    parameters: Parameters,
    video: ts::Video,
}

impl Framer {
    pub fn new(now: f64, wanted: Format) -> Self {
        Self {
            wanted,
            format: Format::Auto,
            packets: Vec::new(),
            cells: Vec::new(),
            began: now,
            timestamp: 0,
            payload_type: 0,
            missing: 0,
            picture: None,
            split: false,
            key: (now, None),
            fragmented: false,
            holds_picture: false,
            inspector: Inspector::default(),
            parameters: Parameters::default(),
            video: ts::Video::default(),
        }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    pub fn has_video_pid(&self) -> bool {
        self.video.is_known()
    }

    pub fn push(&mut self, now: f64, packet: Packet, out: &mut Vec<Frame>) {
        match self.format {
            Format::Auto => {
                if packet.missing > 0 {
                    self.packets.clear();
                }
                self.inspect(&packet);
                self.packets.push(packet);
                self.format = self.recognise();
                if self.format != Format::Auto {
                    self.inspector = Inspector::default();
                    for packet in take(&mut self.packets) {
                        self.push(now, packet, out);
                    }
                }
            }
            Format::Mpegts => self.push_cells(now, &packet, out),
            _ => self.push_packet(now, packet, out),
        }
    }

    /// Takes two packets in sequence at the least, as RFC 3550, A.1 does.
    fn recognise(&self) -> Format {
        let early = &self.packets;
        if early.len() < 2 {
            return Format::Auto;
        }
        if self.wanted != Format::Auto {
            return self.wanted;
        }
        let undecided = self.inspector.is_undecided();
        match self.found() {
            Format::Opaque if undecided && early.len() < MAX_EARLY => Format::Auto,
            format => format,
        }
    }

    fn inspect(&mut self, packet: &Packet) -> Unit {
        let format = match self.format {
            Format::H264 => media::Format::H264,
            Format::H265 => media::Format::H265,
            Format::Opaque => media::Format::Opaque,
            Format::Auto | Format::Mpegts => media::Format::Auto,
        };
        self.inspector.inspect(format, 0, &packet.bytes[..])
    }

    fn found(&self) -> Format {
        match self.inspector.content() {
            Content::H264 => Format::H264,
            Content::H265 => Format::H265,
            // Cells are packed anew, so they must not run from one packet into the next.
            Content::MpegTs if self.packets.iter().all(ts::has_whole_cells) => Format::Mpegts,
            _ => Format::Opaque,
        }
    }

    fn push_packet(&mut self, now: f64, packet: Packet, out: &mut Vec<Frame>) {
        let (timestamp, marker) = (packet.rtp().timestamp(), packet.rtp().marker_bit());
        let unit = self.inspect(&packet);
        let moved = timestamp != self.timestamp;
        // Some senders' timestamps stand still.
        if moved || unit.has(Unit::FIRST) && self.holds_picture {
            self.flush(out);
        }
        if moved || unit.has(Unit::FIRST) {
            (self.timestamp, self.picture, self.split) = (timestamp, None, false);
        }
        self.fragmented |= self.picture.is_some();
        self.holds_picture |= unit.role == Role::PICTURE;
        if self.wanted == Format::Auto && unit.role != Role::SIDE && self.found() != self.format {
            self.format = Format::Opaque;
        }
        if self.packets.is_empty() {
            self.began = now;
        }
        self.packets.push(packet);
        let alone = self.format == Format::Opaque && !self.fragmented;
        if marker || alone || self.packets.len() >= MAX_PACKETS {
            self.flush(out);
        }
    }

    fn push_cells(&mut self, now: f64, packet: &Packet, out: &mut Vec<Frame>) {
        let rtp = packet.rtp();
        self.payload_type = rtp.payload_type();
        self.missing = self.missing.saturating_add(packet.missing);
        for cell in ts::cells(rtp.payload()) {
            if let Some(rank) = self.video.begins(cell) {
                self.flush(out);
                (self.picture, self.split) = (Some(rank), false);
            }
            if self.cells.is_empty() {
                (self.began, self.timestamp) = (now, rtp.timestamp());
            }
            self.cells.push(*cell);
        }
        if !self.video.is_known() || self.cells.len() >= MAX_PACKETS {
            self.flush(out);
        }
    }

    pub fn expire(&mut self, now: f64, out: &mut Vec<Frame>) {
        if self.format != Format::Auto && now - self.began >= MAX_WAIT {
            self.flush(out);
        }
    }

    fn flush(&mut self, out: &mut Vec<Frame>) {
        if self.packets.is_empty() && self.cells.is_empty() {
            return;
        }
        self.holds_picture = false;
        let mut frame = Frame {
            rank: Rank::REFERENCE,
            timestamp: self.timestamp,
            arrived: self.began,
            packets: take(&mut self.packets),
            continues: self.split,
            leading: false,
            residue: Vec::new(),
            preamble: Vec::new(),
        };
        match self.format {
            Format::H264 | Format::H265 => self.read_units(&mut frame),
            Format::Mpegts => self.pack_cells(&mut frame),
            _ => self.picture = Some(frame.rank),
        }
        self.split = self.format.is_video() && self.picture.is_some();
        out.push(frame);
    }

    fn read_units(&mut self, frame: &mut Frame) {
        let contents = Contents::of(self.format, &frame.packets);
        self.parameters.learn(&contents);
        if contents.rank != Rank::ESSENTIAL {
            self.picture.get_or_insert(contents.rank);
        }
        self.rank(frame);
        if frame.is_key() {
            frame.preamble = self.parameters.preamble(&contents, frame.timestamp);
        } else {
            frame.residue = contents.parameter_sets;
            frame.leading = (self.key.1).is_some_and(|key| ahead(frame.timestamp, key) < 0);
        }
    }

    fn pack_cells(&mut self, frame: &mut Frame) {
        let cells = take(&mut self.cells);
        let rest: Vec<_> = cells.iter().filter_map(|c| self.video.residue(c)).collect();
        frame.packets = ts::pack(self.payload_type, frame.timestamp, &cells);
        frame.residue = ts::pack(self.payload_type, frame.timestamp, &rest);
        frame.packets[0].missing = take(&mut self.missing);
        self.rank(frame);
    }

    fn rank(&mut self, frame: &mut Frame) {
        frame.rank = self.picture.unwrap_or(Rank::ESSENTIAL);
        if frame.rank == Rank::REFERENCE && !frame.continues && self.began - self.key.0 > KEYLESS {
            frame.rank = Rank::KEY;
        }
        if frame.is_key() {
            self.key = (self.began, Some(frame.timestamp));
        }
    }
}
