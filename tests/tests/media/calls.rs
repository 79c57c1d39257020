//! Sound by itself, and control packets.

use anyhow::Result;
use faircast_common::media::{Content, Format};

use crate::record::{Datagram, record, record_first};
use crate::router::Router;
use crate::stream::{RTP, SRTP};

const SECONDS: usize = 8;
const SPEECH: &str = "flite=text='Team two is at the north door. Send us water and a stretcher'";

/// Speech and then silence, encoded in each of these ways. One ffmpeg makes them all.
fn calls(encodings: &[String]) -> Result<Vec<Vec<Datagram>>> {
    let output = |(encoding, ssrc)| format!("-af apad -t {SECONDS} -ssrc {ssrc} {encoding} ");
    let outputs: String = encodings.iter().zip(1..).map(output).collect();
    let all = record(&format!(
        "ffmpeg -v error -f lavfi -i \"{SPEECH}\" {outputs}"
    ))?;
    let call = |ssrc| {
        all.iter()
            .filter(|p| usize::from(p[11]) == ssrc)
            .cloned()
            .collect()
    };
    Ok((1..=encodings.len()).map(call).collect())
}

/// With key 1 pressed every so often (RFC 4733), which reads like a slice of H.264.
fn with_key_presses(call: &[Datagram]) -> Vec<Datagram> {
    let mut call = call.to_vec();
    for press in call.chunks_exact_mut(40) {
        let time = press[35][4..8].to_vec();
        for packet in &mut press[35..] {
            packet[1] = 101;
            packet[4..8].copy_from_slice(&time);
            packet.splice(12.., [1, 10, 0, 160]);
        }
    }
    call
}

#[test]
fn no_call_loses_a_packet() -> Result<()> {
    let opus = |options| format!("-ar 48000 -c:a libopus -compression_level 2 {options} {RTP}");
    let narrow = |codec| format!("-ar 8000 -c:a {codec} -f rtp rtp://127.0.0.1:5004?pkt_size=172");
    let encodings = [
        narrow("pcm_mulaw"),
        narrow("g726"),
        narrow("libspeex"),
        // ffmpeg fills its packets unless it is told otherwise.
        format!("-ar 8000 -c:a pcm_alaw {RTP}"),
        format!("-ar 8000 -c:a pcm_mulaw {SRTP}"),
        format!("-ar 16000 -c:a g722 {RTP}"),
        format!("-ar 16000 -c:a aac -aac_coder fast -b:a 48k {RTP}"),
        format!("-ar 48000 -c:a libopus -b:a 32k {SRTP}"),
        opus("-application voip -b:a 8k"),
        opus("-application voip -b:a 12k -cutoff 8000"),
        opus("-application voip -b:a 24k"),
        opus("-application voip -b:a 24k -ac 2 -cutoff 8000"),
        opus("-application voip -b:a 24k -ac 2 -cutoff 8000 -frame_duration 10 -vbr off"),
        opus("-application voip -b:a 16k -cutoff 8000 -frame_duration 10 -vbr off"),
        opus("-application voip -b:a 20k -cutoff 8000 -frame_duration 40"),
        opus("-b:a 64k -frame_duration 60"),
        opus("-b:a 128k -ac 2 -vbr off"),
    ];
    let calls = calls(&encodings)?;
    Router::with(|router| {
        for (what, call) in encodings.iter().zip(&calls) {
            for call in [call, &with_key_presses(call)] {
                let passage = router.play(call, SECONDS, 70, Format::Auto)?;
                let lost = passage.passed.iter().filter(|passed| !**passed).count();
                assert_eq!(lost, 0, "{what}");
            }
        }
        // In WireGuard: the inner headers, padding, and its own header and tag.
        let mut random = fastrand::Rng::with_seed(1);
        let mut ciphertext = || std::iter::repeat_with(|| random.u8(..)).take(240).collect();
        let tunnelled: Vec<_> = (0..50 * SECONDS).map(|_| ciphertext()).collect();
        let passage = router.play(&tunnelled, SECONDS, 70, Format::Auto)?;
        assert!(!passage.passed.contains(&false));
        Ok(())
    })
}

#[test]
fn no_handshake_loses_a_packet() -> Result<()> {
    // Nobody answers, so each is stopped once it has spoken.
    let callers = [
        "srt-live-transmit -q udp://127.0.0.1:6000 srt://127.0.0.1:5004",
        "ristsender --profile 1 -i udp://127.0.0.1:6000 -o rist://127.0.0.1:5004",
        "gst-launch-1.0 -q dtlssrtpdec connection-id=c dtlssrtpenc connection-id=c is-client=true \
         ! udpsink host=127.0.0.1 port=5004 async=false",
    ];
    Router::with(|router| {
        for caller in callers {
            let said = record_first(caller)?;
            let passage = router.play(&vec![said; 10 * SECONDS], SECONDS, 70, Format::Auto)?;
            assert_eq!(passage.content, Content::Control, "{caller}");
            assert!(!passage.passed.contains(&false), "{caller}");
        }
        Ok(())
    })
}

#[test]
fn a_heavy_flow_gains_nothing_by_posing_as_a_call() -> Result<()> {
    let heavy =
        |size| format!("-ar 48000 -c:a pcm_mulaw -f rtp rtp://127.0.0.1:5004?pkt_size={size}");
    let flows = calls(&[heavy(172), heavy(1200)])?;
    Router::with(|router| {
        for flow in &flows {
            let passed = router.play(flow, SECONDS, 30, Format::Auto)?.passed;
            let fates = flow.iter().zip(passed).skip(flow.len() / 4);
            let lost = fates.clone().filter(|(_, passed)| !passed);
            let [all, lost]: [usize; 2] = [
                fates.map(|f| f.0.len()).sum(),
                lost.map(|f| f.0.len()).sum(),
            ];
            assert!((27..=32).contains(&(100 * lost / all)), "{lost} of {all}");
        }
        Ok(())
    })
}
