//! What one run is to do.

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;

use faircast_lab::delivery::Window;
use faircast_lab::scene::Scene;

use super::variant::Variant;

/// What all the runs of one invocation share.
pub struct Settings {
    pub bin_dir: PathBuf,
    pub on_demand: bool,
}

pub struct Run<'a> {
    pub scene: &'a Scene,
    pub variant: Variant,
    pub seed: u64,
    pub window: Window,
    pub settings: &'a Settings,
    /// Takes the logs, sockets and snapshots.
    pub directory: PathBuf,
    /// Seconds of traffic so far.
    pub progress: AtomicUsize,
}

impl Run<'_> {
    pub fn is_on_demand(&self) -> bool {
        self.settings.on_demand || self.scene.is_on_demand()
    }
}

impl fmt::Display for Run<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scene, variant, seed) = (&self.scene.name, self.variant, self.seed);
        write!(f, "{scene}, {variant}, seed {seed}")
    }
}
