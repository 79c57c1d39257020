//! What happens to routers in the field and must cost no packet, on a mesh with room to spare.

use std::time::Duration;

use fastrand::Rng;

use crate::scene::Node;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The agent is killed, and starts again after so long.
    Restart(Duration),
    /// The same, and the clock starts anew.
    Reboot,
    /// The agent is not scheduled for so long, while its reports wait.
    Stall(Duration),
    /// The clock leaps ahead, as after a suspend.
    Jump(Duration),
    /// Routes avoid the router, until the next fault of this kind.
    Detour,
}

/// A fault, the router that it strikes, and the time until the next.
pub fn draw(rng: &mut Rng, nodes: usize) -> (Fault, Node, Duration) {
    // From 10 ms to 20 s.
    let span = Duration::from_secs_f64(0.01 * 2000_f64.powf(rng.f64()));
    let fault = match rng.usize(..12) {
        0 => Fault::Restart(span / 4),
        1 => Fault::Reboot,
        2 | 3 => Fault::Stall(span / 4),
        4 | 5 => Fault::Jump(span),
        _ => Fault::Detour,
    };
    (
        fault,
        rng.usize(..nodes),
        Duration::from_millis(rng.u64(50..800)),
    )
}

#[cfg(test)]
mod tests {
    use crate::delivery::Window;
    use crate::model::host::Agents;
    use crate::model::run::{Control, Trial};
    use crate::scene::Scene;

    #[test]
    fn no_fault_makes_a_healthy_mesh_drop_a_packet() {
        let scene = &Scene::load("n-ladder").unwrap();
        // Long enough for every 16-bit count to wrap.
        let window = Window { from: 0, to: 240 };
        let control = Control::FairCast(Agents {
            faults: true,
            ..Agents::default()
        });
        for seed in 1..=3 {
            let outcome = Trial {
                scene,
                control,
                quick: true,
                window,
            }
            .run(seed)
            .unwrap();
            assert_eq!(outcome.last_drop, None, "seed {seed}");
            assert!(
                outcome
                    .flows
                    .iter()
                    .all(|flow| flow.packets.share() > Some(0.99))
            );
        }
    }
}
