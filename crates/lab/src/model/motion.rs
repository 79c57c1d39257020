//! Random waypoints with no pause, inside the rectangle that the nodes span at the start.

use std::time::Duration;

use crate::scene::Scene;

pub struct Motion {
    pub places: Vec<[f64; 2]>,
    goals: Vec<[f64; 2]>,
    /// The least and the most on each axis.
    bounds: [(f64, f64); 2],
    speed: f64,
    rng: fastrand::Rng,
}

impl Motion {
    pub fn new(scene: &Scene, rng: fastrand::Rng) -> Self {
        let span = |axis: usize| {
            let values = scene.nodes.iter().map(|place| place[axis]);
            values.fold((f64::MAX, f64::MIN), |(a, b), v| (a.min(v), b.max(v)))
        };
        Self {
            places: scene.nodes.clone(),
            goals: scene.nodes.clone(),
            bounds: [0, 1].map(span),
            speed: scene.speed,
            rng,
        }
    }

    pub fn step(&mut self, time: Duration) {
        let stride = self.speed * time.as_secs_f64();
        for (place, goal) in self.places.iter_mut().zip(&mut self.goals) {
            if place == goal {
                *goal = self.bounds.map(|(a, b)| a + (b - a) * self.rng.f64());
            }
            let [dx, dy] = [goal[0] - place[0], goal[1] - place[1]];
            *place = match stride / dx.hypot(dy) {
                part @ ..1.0 => [place[0] + part * dx, place[1] + part * dy],
                _ => *goal,
            };
        }
    }
}
