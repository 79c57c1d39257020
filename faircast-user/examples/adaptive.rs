//! A stand-in for an encoder, which sizes each frame by the rate that its stream allows.
//!
//!     cargo run --example adaptive

use std::time::Duration;

use faircast::transport::{Key, Options, Receiver, Sender};

const FRAMES_PER_SECOND: u32 = 25;

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    let key = Key::new(b"use a random secret instead")?;
    let receiver = Receiver::bind(([127, 0, 0, 1], 0).into(), Some(key.clone()))?;

    let mut options = Options::default();
    options.key = Some(key);
    options.max_bps = Some(2_000_000);
    let sender = Sender::new(receiver.local_addr(), options)?;
    sender.ready().await;

    let mut ticks = tokio::time::interval(Duration::from_secs(1) / FRAMES_PER_SECOND);
    let mut frames = 0;
    while frames < 3 * FRAMES_PER_SECOND {
        tokio::select! {
            _ = ticks.tick() => {
                let budget = sender.stats().allowed_bps / 8 / u64::from(FRAMES_PER_SECOND);
                sender.send(vec![0; (budget * 9 / 10).min(65_535) as usize])?;
            }
            frame = receiver.recv() => {
                frames += 1;
                if frames % 15 == 0 {
                    println!("frame {frames}: {} bytes, path {}", frame.len(), receiver.stats().state);
                }
            }
        }
    }
    Ok(())
}
