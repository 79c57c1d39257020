//! MPEG-TS that its source cuts into datagrams in mid-cell, as ffmpeg does by default.
//!
//! Pictures are dropped cell by cell, so a [`Joiner`] repeats the start of such a cell in the
//! datagram where it ends. Behind the queue, a [`Parter`] sends each byte once.

use bytes::Bytes;
use faircast_base::ts::{CELL, SYNC};

/// Datagrams after a drop in which no cell is begun before it is whole, since its picture may yet be
/// dropped. At the rates of a mesh they span several groups of pictures.
const WARY: u16 = 2048;

/// A joined datagram is a header such as RTP's, whole cells, and perhaps the start of another.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Seam {
    pub header: usize,
    /// Bytes of the first cell that are repeated from the datagrams before.
    pub repeated: usize,
}

#[derive(Default)]
pub struct Joiner {
    header: usize,
    /// The start of the cell that the last datagram ended in.
    begun: Vec<u8>,
}

impl Joiner {
    /// `None` unless it has sync bytes wherever cells would begin.
    pub fn join(&mut self, datagram: &Bytes) -> Option<(Bytes, Seam)> {
        let begun = std::mem::take(&mut self.begun);
        let in_sync = |header: &usize| {
            let first = header + (CELL - begun.len()) % CELL;
            let mut starts = datagram.iter().skip(first).step_by(CELL);
            *header < datagram.len() && starts.all(|&byte| byte == SYNC)
        };
        // Another header than the last takes a whole cell to show.
        let others = 0..(datagram.len() + 1).saturating_sub(CELL).min(CELL);
        let header = std::iter::once(self.header).chain(others).find(in_sync)?;
        let joined = match begun.is_empty() {
            true => datagram.clone(),
            false => [&datagram[..header], &begun, &datagram[header..]]
                .concat()
                .into(),
        };
        self.header = header;
        self.begun = joined[header..].as_chunks::<CELL>().1.to_vec();
        let repeated = begun.len();
        Some((joined, Seam { header, repeated }))
    }

    /// The last datagram was no MPEG-TS after all.
    pub fn forget(&mut self) {
        self.begun.clear();
    }
}

/// While nothing is dropped, it gives back the source's own datagrams.
#[derive(Default)]
pub struct Parter {
    /// The start of a cell, which has been passed on without its end.
    begun: Vec<u8>,
    /// What would have made a datagram longer than any of the source's.
    excess: Vec<u8>,
    longest: usize,
    drops: u64,
    wary: u16,
}

impl Parter {
    /// `drops` rises whenever the queue drops something. `None` if there is nothing to send yet.
    pub fn part(&mut self, joined: &[u8], seam: Seam, drops: u64) -> Option<Bytes> {
        self.wary = match std::mem::replace(&mut self.drops, drops) == drops {
            true => self.wary.saturating_sub(1),
            false => WARY,
        };
        self.longest = self.longest.max(joined.len().saturating_sub(seam.repeated));
        let (header, mut cells) = joined.split_at(seam.header);
        if self.wary > 0 {
            cells = cells.as_chunks::<CELL>().0.as_flattened();
        } else if seam.repeated == 0 {
            // If a cell was left open, then it was before the source's datagrams came here.
            self.begun.clear();
        }
        if cells.is_empty() {
            return None;
        }
        let mut out = [header, &self.excess].concat();
        match cells.strip_prefix(&self.begun[..]) {
            Some(rest) => out.extend(rest),
            None => {
                // Its end was dropped, and the player must stay in sync.
                out.resize(out.len() + CELL - self.begun.len(), 0xff);
                out.extend(cells);
            }
        }
        self.begun = cells.as_chunks::<CELL>().1.to_vec();
        self.excess = out.split_off(self.longest.min(out.len()));
        Some(out.into())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::label::tests::cell;
    use super::super::queue::Queue;
    use super::super::{Format, Labeller};
    use super::*;

    const FRAME: Duration = Duration::from_millis(40);
    const GROUP: u8 = 25;
    const CELLS: usize = 23;
    const SIZES: [usize; 8] = [200, 500, 1000, 1316, 1400, 1472, 1473, 4096];
    const HEADERS: [&[u8]; 2] = [&[], &[0x80, 33, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]];

    /// Each picture has a cell of audio in it, and each cell ends in its picture's number.
    fn programme() -> Vec<u8> {
        let picture = |number: u8| {
            let first = cell(0, [0x41, 0x65][usize::from(number.is_multiple_of(GROUP))]);
            let mut cells = [vec![first, cell(1, 0)], vec![cell(0, 0); CELLS - 1]].concat();
            cells.iter_mut().for_each(|cell| cell[CELL - 1] = number);
            cells.concat()
        };
        (0..250).flat_map(picture).collect()
    }

    fn datagrams(header: &[u8], size: usize) -> Vec<Bytes> {
        let wrap = |part: &[u8]| [header, part].concat().into();
        programme().chunks(size).map(wrap).collect()
    }

    /// What leaves a queue that is served at `share` of the source's rate.
    fn carry(datagrams: &[Bytes], share: f64) -> Vec<Bytes> {
        let mut labeller = Labeller::new(Format::Auto);
        let mut queue = Queue::new(Duration::from_millis(500));
        let step = 250 * FRAME / datagrams.len() as u32;
        let allowance = share * datagrams[0].len() as f64;
        let (mut out, mut credit) = (Vec::<Bytes>::new(), 0.0);
        for (mut datagram, index) in datagrams.iter().cloned().zip(0..) {
            let label = labeller.label(&mut datagram);
            queue.push(step * index, datagram, label);
            queue.expire(step * index);
            if index % 8 == 0 {
                queue.shed(step * index, allowance / step.as_secs_f64(), 0);
            }
            credit = allowance.min(credit + allowance);
            while credit > 0.0
                && let Some(queued) = queue.pop()
            {
                credit -= queued.bytes.len() as f64;
                out.push(queued.bytes);
            }
        }
        out.extend(std::iter::from_fn(|| Some(queue.pop()?.bytes)));
        out
    }

    #[test]
    fn an_ample_path_gets_the_sources_own_datagrams_even_if_it_skips_some() {
        for (header, size) in HEADERS.iter().flat_map(|h| SIZES.map(|size| (h, size))) {
            let mut given = datagrams(header, size);
            assert!(carry(&given, 2.0) == given, "{size}");
            given.remove(40);
            given.remove(0);
            given.insert(70, Bytes::from_static(b"Good day"));
            assert!(carry(&given, 2.0) == given, "{size}, with gaps");
        }
    }

    #[test]
    fn a_short_path_gets_whole_cells_of_decodable_pictures_and_all_the_audio() {
        for (header, size) in HEADERS.iter().flat_map(|h| SIZES.map(|size| (h, size))) {
            let out = carry(&datagrams(header, size), 0.8);
            assert!(out.iter().all(|d| d.len() <= header.len() + size));
            let stream = Vec::from_iter(out.iter().flat_map(|d| d[header.len()..].to_vec()));
            let cells = stream.as_chunks::<CELL>().0;
            assert!(cells.iter().all(|cell| cell[0] == SYNC), "{size}");
            let numbers = |pid| cells.iter().filter(move |c| c[2] == pid).map(|c| c[187]);
            assert!(numbers(1).eq(0..250), "{size}");

            let video = Vec::from_iter(numbers(0).filter(|&number| number < 249));
            let pictures = Vec::from_iter(video.chunk_by(|a, b| a == b));
            let broken = pictures.iter().find(|picture| picture.len() != CELLS);
            assert_eq!(broken, None, "{size}");
            let follows = |p: &[&[u8]]| p[1][0] == p[0][0] + 1 || p[1][0].is_multiple_of(GROUP);
            assert!(pictures.windows(2).all(follows), "{size}");
            let count = pictures.len();
            assert!((175..220).contains(&count), "{size}: {count}");
        }
    }
}
