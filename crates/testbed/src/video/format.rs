//! The shape of a video.

#[derive(Clone, Copy)]
pub struct Format {
    pub width: u16,
    pub height: u16,
    pub fps: usize,
}

impl Format {
    pub fn ivf(self, frames: &[(u32, Vec<u8>)]) -> Vec<u8> {
        faircast_tests::video::ivf(b"H264", [self.width, self.height], self.fps as u32, frames)
    }
}

pub const FILM: Format = Format {
    width: 480,
    height: 270,
    fps: 25,
};
/// Frames from one of the film's key frames to the next.
pub const FILM_GOP: usize = 50;
