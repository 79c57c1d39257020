//! Finds a stream's format, and where its frames begin and end.

use std::borrow::Cow;
use std::mem::take;

use faircast_base::ts;
use faircast_common::media::{self, Content, Inspector, Rank, Role, Unit};

use super::contents::{Contents, Parameters};
use super::keys::{Keys, NextKey};
use super::{Format, Frame, Packet, red};

/// A frame that has not ended by this age, in seconds, or this size goes on in parts.
const MAX_WAIT: f64 = 0.1;
const MAX_PACKETS: usize = 1024;
/// Packets, and seconds, after which a stream that has shown no format goes on without one.
const MAX_EARLY: usize = 16;
const MAX_PROBATION: f64 = 0.5;
const CELLS_PER_PACKET: usize = 7;

pub struct Framer {
    wanted: Format,
    format: Format,
    /// The frame so far, or the stream so far while its format is not known.
    packets: Vec<Packet>,
    cells: Vec<ts::Cell>,
    /// The packet that the first of `cells` came in, without its payload.
    carrier: Packet,
    began: f64,
    timestamp: u32,
    /// The rank of the picture that the next packets belong to, if one has begun.
    picture: Option<Rank>,
    /// Part of that picture has gone on already.
    split: bool,
    /// Some frame of an opaque stream has had several packets, so a marker is worth waiting for.
    fragmented: bool,
    /// Some of `packets` are a picture's.
    holds_picture: bool,
    /// The stream's first packets are being read again, now that their format is known.
    replaying: bool,
    inspector: Inspector,
    /// Repair packets that have had numbers of the stream's. The inspector sees neither them nor gaps.
    hidden: u16,
    red: red::Detector,
    keys: Keys,
    parameters: Parameters,
    video: ts::Video,
}

fn has_cells(packet: &Packet) -> bool {
    ts::cells(packet.rtp().payload()).is_some()
}

impl Framer {
    pub fn new(now: f64, wanted: Format) -> Self {
        Self {
            wanted,
            format: Format::Auto,
            packets: Vec::new(),
            cells: Vec::new(),
            carrier: Packet::new(0, 0, &[]),
            began: now,
            timestamp: 0,
            picture: None,
            split: false,
            fragmented: false,
            holds_picture: false,
            replaying: false,
            inspector: Inspector::default(),
            hidden: 0,
            red: red::Detector::default(),
            keys: Keys::default(),
            parameters: Parameters::default(),
            video: ts::Video::default(),
        }
    }

    pub fn format(&self) -> Format {
        self.format
    }

    pub fn push(&mut self, now: f64, mut packet: Packet, out: &mut Vec<Frame>) {
        packet.repair.take_if(|_| self.wanted == Format::Opaque);
        let repairs = packet.repair.is_some();
        let hides = repairs && packet.is_numbered() && !packet.late;
        self.hidden = self.hidden.wrapping_add(hides.into());
        match self.format {
            Format::Auto => {
                if !repairs {
                    self.inspect(&mut packet);
                }
                self.packets.push(packet);
                self.recognise(now, out);
            }
            // It goes behind the frame that has its hole, or the packets that it repairs.
            _ if packet.late || repairs => {
                self.flush(out);
                out.push(Frame {
                    rank: Rank::ESSENTIAL,
                    ..self.frame(now, vec![packet])
                });
            }
            Format::Mpegts if has_cells(&packet) => self.push_cells(now, &packet, out),
            Format::Mpegts => {
                self.turn(Format::Opaque, out);
                self.push_packet(now, packet, out);
            }
            _ => self.push_packet(now, packet, out),
        }
    }

    /// Takes two packets at the least, as RFC 3550, A.1 does.
    fn recognise(&mut self, now: f64, out: &mut Vec<Frame>) {
        let media = self.packets.iter().filter(|p| p.repair.is_none()).count();
        let patient = self.packets.len() < MAX_EARLY && now - self.began < MAX_PROBATION;
        self.format = match (self.wanted, self.found()) {
            _ if media < 2 && self.packets.len() < MAX_EARLY => return,
            (Format::Auto, Format::Opaque) if patient && self.inspector.is_undecided() => return,
            (Format::Auto, found) => found,
            (wanted, _) => wanted,
        };
        // A named codec is believed from the first packet, and so finds the first frame.
        (self.inspector, self.replaying) = (Inspector::default(), true);
        for packet in take(&mut self.packets) {
            self.push(now, packet, out);
        }
        self.replaying = false;
    }

    fn inspect(&mut self, packet: &mut Packet) -> Unit {
        let format = match (self.wanted, self.format) {
            (Format::Opaque, _) => media::Format::Opaque,
            (_, Format::H264) => media::Format::H264,
            (_, Format::H265) => media::Format::H265,
            _ => media::Format::Auto,
        };
        let mut seen = Cow::from(&packet.bytes[..]);
        if self.hidden != 0 {
            let number = packet.rtp().sequence_number().wrapping_sub(self.hidden);
            seen.to_mut()[2..4].copy_from_slice(&number.to_be_bytes());
        }
        // Packets on probation come again.
        let looks = self.format != Format::Auto && self.wanted != Format::Opaque;
        let plain = looks
            .then(|| self.red.unwrap(&seen, &mut self.inspector))
            .flatten();
        packet.wrapped = plain.is_some();
        self.inspector
            .inspect(format, 0, plain.as_deref().unwrap_or(&seen))
    }

    fn found(&self) -> Format {
        match self.inspector.content() {
            Content::H264 => Format::H264,
            Content::H265 => Format::H265,
            Content::Vp8 => Format::Vp8,
            Content::Vp9 => Format::Vp9,
            Content::Av1 => Format::Av1,
            // Cells are packed anew, so they must not run from one packet into the next.
            Content::MpegTs
                if self.format == Format::Auto
                    && self
                        .packets
                        .iter()
                        .all(|p| p.repair.is_some() || has_cells(p)) =>
            {
                Format::Mpegts
            }
            _ => Format::Opaque,
        }
    }

    /// The stream has turned out to be something else.
    fn turn(&mut self, format: Format, out: &mut Vec<Frame>) {
        self.flush(out);
        (self.format, self.picture, self.split) = (format, None, false);
        self.keys = Keys::default();
    }

    fn push_packet(&mut self, now: f64, mut packet: Packet, out: &mut Vec<Frame>) {
        let (timestamp, marker) = (packet.rtp().timestamp(), packet.rtp().marker_bit());
        let unit = self.inspect(&mut packet);
        let (first, pictured) = (unit.has(Unit::FIRST), unit.role == Role::PICTURE);
        if self.wanted == Format::Auto && unit.role != Role::SIDE && !self.replaying {
            let found = self.found();
            if found != self.format {
                self.turn(found, out);
            }
        }
        // Some senders' timestamps stand still, and others' move with each packet.
        let within = self.format.is_video() && pictured && !first && self.picture.is_some();
        let moved = std::mem::replace(&mut self.timestamp, timestamp) != timestamp && !within;
        if moved && !self.awaits_picture() || first && self.holds_picture {
            self.flush(out);
        }
        if moved || first {
            (self.picture, self.split) = (None, false);
        }
        self.fragmented |= self.picture.is_some();
        self.holds_picture |= pictured;
        if pictured && matches!(self.format, Format::Vp8 | Format::Vp9 | Format::Av1) {
            self.picture.get_or_insert(unit.rank);
        }
        if self.packets.is_empty() {
            self.began = now;
        }
        self.packets.push(packet);
        let alone = self.format == Format::Opaque && !self.fragmented;
        if marker && !self.awaits_picture() || alone || self.packets.len() >= MAX_PACKETS {
            self.flush(out);
        }
    }

    /// Parameter sets go with the picture behind them, whatever timestamp and marker they have.
    fn awaits_picture(&self) -> bool {
        self.format.is_video() && self.picture.is_none() && !self.holds_picture
    }

    fn push_cells(&mut self, now: f64, packet: &Packet, out: &mut Vec<Frame>) {
        let rtp = packet.rtp();
        // A hole stays where it was, for the packet that may yet fill it.
        if packet.missing > 0 {
            self.flush(out);
        }
        let mut missing = packet.missing;
        let cells = ts::cells(rtp.payload()).unwrap_or_default();
        for cell in cells.iter().filter(|cell| !ts::is_stuffing(cell)) {
            if let Some(unit) = self.video.begins(cell) {
                self.flush(out);
                // A receiver can start at an intra refresh too.
                let rank = match unit.has(Unit::RECOVERS) {
                    true => Rank::KEY,
                    false => unit.rank.min(Rank::REFERENCE),
                };
                (self.picture, self.split) = (Some(rank), false);
            }
            if self.cells.is_empty() {
                self.began = now;
                self.carrier = packet.emptied(take(&mut missing));
            }
            self.cells.push(*cell);
        }
        if !self.video.is_known() || self.cells.len() >= MAX_PACKETS {
            self.picture.take_if(|_| !self.video.is_known());
            self.flush(out);
        }
    }

    pub fn expire(&mut self, now: f64, out: &mut Vec<Frame>) {
        if self.format == Format::Auto {
            self.recognise(now, out);
        } else if now - self.began >= MAX_WAIT {
            self.flush(out);
        }
    }

    fn frame(&self, arrived: f64, packets: Vec<Packet>) -> Frame {
        Frame {
            format: self.format,
            rank: self.picture.unwrap_or(Rank::ESSENTIAL),
            timestamp: packets[packets.len() - 1].rtp().timestamp(),
            arrived,
            packets,
            continues: false,
            leading: false,
            next_key: NextKey::None,
            residue: Vec::new(),
            preamble: Vec::new(),
        }
    }

    fn flush(&mut self, out: &mut Vec<Frame>) {
        let cells = take(&mut self.cells);
        let packets = match self.format {
            Format::Mpegts => self.pack(&cells),
            _ => take(&mut self.packets),
        };
        if packets.is_empty() {
            return;
        }
        self.holds_picture = false;
        let mut frame = self.frame(self.began, packets);
        frame.continues = self.split;
        let mut open = false;
        match self.format {
            Format::H264 | Format::H265 => open = self.read_units(&mut frame),
            Format::Mpegts => {
                let left = |cell: &ts::Cell| match self.video.holds(cell) {
                    true => ts::clock_of(cell),
                    false => Some(*cell),
                };
                frame.residue = self.pack(&Vec::from_iter(cells.iter().filter_map(left)));
            }
            Format::Opaque => frame.rank = *self.picture.insert(Rank::REFERENCE),
            _ => {}
        }
        self.keys.place(&mut frame, open);
        self.split = self.format.is_video() && self.picture.is_some();
        out.push(frame);
    }

    /// Returns whether frames after it may be predicted from before it.
    fn read_units(&mut self, frame: &mut Frame) -> bool {
        let contents = Contents::of(self.format, &frame.packets);
        self.parameters.learn(&contents);
        if contents.rank != Rank::ESSENTIAL {
            frame.rank = *self.picture.get_or_insert(contents.rank);
        }
        let open = !contents.is_idr;
        if frame.is_key() {
            frame.preamble = self.parameters.preamble(&contents, frame.timestamp);
        } else {
            frame.residue = contents.parameter_sets;
        }
        open
    }

    fn pack(&self, cells: &[ts::Cell]) -> Vec<Packet> {
        let packet = |(index, cells): (usize, &[ts::Cell])| {
            let missing = if index == 0 { self.carrier.missing } else { 0 };
            let mut packet = self.carrier.emptied(missing);
            packet.bytes.extend(cells.as_flattened());
            packet
        };
        let chunks = cells.chunks(CELLS_PER_PACKET);
        chunks.enumerate().map(packet).collect()
    }
}
