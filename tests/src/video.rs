//! Turns the payloads of RTP back into files that ffmpeg can decode.

pub const STAP_A: u8 = 24;
pub const FU_A: u8 = 28;
const START_CODE: [u8; 4] = [0, 0, 0, 1];

/// A payload of RFC 6184, as Annex B.
pub fn h264(payload: &[u8]) -> Vec<u8> {
    match payload[0] & 0x1f {
        STAP_A => annex_b(&payload[1..], 2),
        FU_A if payload[1] & 0x80 == 0 => payload[2..].to_vec(),
        FU_A => {
            let header = [payload[0] & 0xe0 | payload[1] & 0x1f];
            [&START_CODE[..], &header, &payload[2..]].concat()
        }
        _ => [&START_CODE, payload].concat(),
    }
}

/// One of RFC 7798.
pub fn h265(payload: &[u8]) -> Vec<u8> {
    match payload[0] >> 1 {
        48 => annex_b(&payload[2..], 2),
        49 if payload[2] & 0x80 == 0 => payload[3..].to_vec(),
        49 => {
            let header = [(payload[2] & 0x3f) << 1, payload[1]];
            [&START_CODE[..], &header, &payload[3..]].concat()
        }
        _ => [&START_CODE, payload].concat(),
    }
}

/// From NAL units that each follow their length, in `width` bytes.
pub fn annex_b(mut rest: &[u8], width: usize) -> Vec<u8> {
    let mut units = Vec::new();
    while let Some((len, tail)) = rest.split_at_checked(width) {
        let len = len
            .iter()
            .fold(0, |len, &byte| len << 8 | usize::from(byte));
        let (unit, tail) = tail.split_at(len);
        units.extend([&START_CODE, unit].concat());
        rest = tail;
    }
    units
}

/// IVF is the simplest container that keeps each frame's number. ffplay plays it.
pub fn ivf(
    codec: &[u8; 4],
    [width, height]: [u16; 2],
    fps: u32,
    frames: &[(u32, Vec<u8>)],
) -> Vec<u8> {
    let (size, scale, count) = (
        u32::from(height) << 16 | u32::from(width),
        1,
        frames.len() as u32,
    );
    let fields = [size, fps, scale, count, 0].map(u32::to_le_bytes);
    let mut file = [b"DKIF\0\0\x20\0", &codec[..], fields.as_flattened()].concat();
    for (number, frame) in frames {
        let header = [frame.len() as u32, *number, 0].map(u32::to_le_bytes);
        file.extend([header.as_flattened(), frame].concat());
    }
    file
}
