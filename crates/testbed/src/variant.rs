//! The ways in which one scene is run and compared.

use std::fmt;

use clap::ValueEnum;
use faircast_lab::scene::{Route, Scene, Traffic};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Variant {
    /// Linux alone; where groups must be relayed, this means `observe`
    Plain,
    /// Daemons that measure and relay, but never drop
    Observe,
    /// The control law as the paper prints it
    Paper,
    /// The default law, with a class that lets it read no payload
    Blind,
    /// The default law
    Level,
}

impl Variant {
    /// What to run for `scene`, in order: those `asked` for, or else the usual ones.
    pub fn select(scene: &Scene, asked: &[Self]) -> Vec<Self> {
        let flows = || scene.flows.iter();
        let video =
            flows().any(|flow| matches!(flow.traffic, Traffic::Camera(_) | Traffic::Film { .. }));
        let multicast = flows().any(|flow| matches!(flow.route, Route::Multicast { .. }));
        let mut variants = match asked {
            [] if video => vec![Self::Plain, Self::Level],
            [] => vec![Self::Plain, Self::Paper, Self::Level],
            asked => asked.to_vec(),
        };
        for variant in &mut variants {
            if multicast && *variant == Self::Plain {
                *variant = Self::Observe;
            }
        }
        variants.sort();
        variants.dedup();
        variants
    }

    /// For pictures.
    pub fn title(self) -> String {
        match self {
            Self::Plain => "Plain Linux".into(),
            Self::Level => "FairCast".into(),
            other => format!("FairCast, {other}"),
        }
    }

    /// `None` where no daemon runs.
    pub fn daemon_flags(self) -> Option<&'static [&'static str]> {
        match self {
            Self::Plain => None,
            Self::Observe => Some(&["--mode", "observe"]),
            Self::Paper => Some(&["--law", "paper"]),
            Self::Blind | Self::Level => Some(&[]),
        }
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("none is hidden").get_name())
    }
}

#[cfg(test)]
mod tests {
    use super::Variant::*;
    use super::*;

    #[test]
    fn the_baseline_for_multicast_is_a_relay_that_never_drops() {
        let select = |name, asked| Variant::select(&Scene::load(name).unwrap(), asked);
        assert_eq!(select("grid", &[]), [Plain, Paper, Level]);
        assert_eq!(select("multicast", &[]), [Observe, Paper, Level]);
        assert_eq!(select("multicast", &[Observe, Plain]), [Observe]);
    }
}
