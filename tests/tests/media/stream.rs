//! A recorded stream, the ways to bend one, and what it must keep when it is thinned.

use anyhow::Result;
use faircast_common::media::{Content, Format};

use crate::record::{Datagram, record};
use crate::router::Router;
use crate::viewer::{Packing, RTP_HEADER, Viewer};

/// Of a recording, unless it says otherwise.
pub const SECONDS: usize = 30;
/// The percentage that is taken.
pub const LEVEL: u16 = 30;

pub const X264: &str = "-c:v libx264 -preset superfast -sc_threshold 0";
pub const LIVE: &str = "-c:v libx264 -preset ultrafast -tune zerolatency -sc_threshold 0";
pub const RTP: &str = "-f rtp rtp://127.0.0.1:5004?pkt_size=1200";
/// With room for the tag, so that its packets match those of [`RTP`] one for one.
pub const SRTP: &str = "-f rtp -srtp_out_suite AES_CM_128_HMAC_SHA1_80 \
    -srtp_out_params MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIzNDU2Nzg5 srtp://127.0.0.1:5004?pkt_size=1214";

/// A command that films for `seconds`, and has a tone as its second input.
pub fn ffmpeg(seconds: usize, output: &str) -> String {
    format!(
        "ffmpeg -v error -f lavfi -i testsrc2=s=128x72:r=25:d={seconds} \
         -f lavfi -i anoisesrc=r=16000:seed=1:d={seconds} -map 0 -threads 1 -b:v 300k {output}"
    )
}

#[derive(Clone)]
pub struct Stream {
    pub sent: Vec<Datagram>,
    /// What the viewer takes from each: the same before it was encrypted or bent, or nothing.
    pub clear: Vec<Datagram>,
    pub seconds: usize,
    pub viewer: Viewer,
}

pub struct Outcome {
    pub content: Content,
    pub passed: Vec<bool>,
    /// The shares of the bytes that went, and of the frames that are intact.
    pub taken: f64,
    pub shown: f64,
}

impl Stream {
    pub fn new(packing: Packing, seconds: usize, sent: Vec<Datagram>) -> Result<Self> {
        Ok(Self {
            viewer: Viewer::of_pictures(packing, &sent)?,
            clear: sent.clone(),
            sent,
            seconds,
        })
    }

    /// From ffmpeg, with these options for its output.
    pub fn film(packing: Packing, output: &str) -> Result<Self> {
        Self::new(packing, SECONDS, record(&ffmpeg(SECONDS, output))?)
    }

    /// With other datagrams on the wire, which stand for its own one for one.
    pub fn sent_as(&self, sent: Vec<Datagram>) -> Self {
        assert_eq!(sent.len(), self.sent.len());
        Self {
            sent,
            ..self.clone()
        }
    }

    /// With each datagram altered, given its number.
    pub fn bent(&self, mut bend: impl FnMut(usize, &mut Datagram)) -> Self {
        let mut bent = self.clone();
        for (number, datagram) in bent.sent.iter_mut().enumerate() {
            bend(number, datagram);
        }
        bent
    }

    /// With all behind a header of so many bytes turned to noise, and a tag added.
    pub fn encrypted_from(&self, header: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        self.bent(|_, datagram| {
            datagram.extend([0; 10]);
            random.fill(&mut datagram[header..]);
        })
    }

    pub fn as_srtp(&self) -> Self {
        self.encrypted_from(RTP_HEADER)
    }

    /// Its first datagrams go by another route, so that the router joins it in mid-group.
    pub fn thin_from(
        &self,
        router: &mut Router,
        joined: usize,
        level: u16,
        format: Format,
    ) -> Result<Outcome> {
        let passage = router.play(&self.sent[joined..], self.seconds, level, format)?;
        let passed = [vec![true; joined], passage.passed].concat();
        let bytes = |datagrams: &[Datagram]| datagrams.iter().map(Vec::len).sum::<usize>() as f64;
        Ok(Outcome {
            content: passage.content,
            taken: 1.0 - bytes(&select(&self.sent, &passed)) / bytes(&self.sent),
            shown: self.viewer.share(&select(&self.clear, &passed))?,
            passed,
        })
    }

    /// Joined in mid-group with no class, it must be taken for `content` within a second, give up
    /// about [`LEVEL`], and still show the share `least` of its frames. Says which datagrams passed.
    pub fn check(
        &self,
        router: &mut Router,
        what: &str,
        content: Content,
        least: f64,
    ) -> Result<Vec<bool>> {
        self.check_as(Format::Auto, router, what, content, least)
    }

    /// The same, in a class that names a `format`.
    pub fn check_as(
        &self,
        format: Format,
        router: &mut Router,
        what: &str,
        content: Content,
        least: f64,
    ) -> Result<Vec<bool>> {
        let joined = self.sent.len() / self.seconds / 3;
        let outcome = self.thin_from(router, joined, LEVEL, format)?;
        let Outcome { taken, shown, .. } = outcome;
        println!(
            "{what}: {:?}, {taken:.2} taken, {shown:.2} shown",
            outcome.content
        );
        assert_eq!(outcome.content, content, "{what}");
        // A stream that is thinned in long runs may end a cycle in debt.
        assert!((0.19..0.35).contains(&taken), "{what}: {taken} taken");
        assert!(shown >= least, "{what}: {shown} shown");
        Ok(outcome.passed)
    }
}

pub fn select(datagrams: &[Datagram], passed: &[bool]) -> Vec<Datagram> {
    let passing = datagrams.iter().zip(passed).filter(|(_, passed)| **passed);
    passing.map(|(datagram, _)| datagram.clone()).collect()
}
