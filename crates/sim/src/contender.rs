//! What is compared.

use std::sync::Arc;

use faircast_transport::machine::Classifier;
use faircast_transport::{Algorithm, Options};

/// An algorithm, or a variation on one.
#[derive(Clone)]
pub struct Contender {
    pub name: String,
    pub options: Options,
    /// Returns `None` for the ideal classifier.
    pub classifier: Arc<dyn Fn() -> Option<Box<dyn Classifier>> + Send + Sync>,
}

impl Contender {
    /// As shipped, but without retransmission where its paper has none.
    pub fn new(cc: Algorithm) -> Self {
        let mut options = Options::default();
        (options.cc, options.retransmit) = (cc, matches!(cc, Algorithm::Adtfrc | Algorithm::Delay));
        Self {
            name: cc.to_string(),
            options,
            classifier: Arc::new(move || Some(cc.classifier())),
        }
    }

    pub fn published(cc: Algorithm) -> Self {
        let classifier = Arc::new(move || Some(cc.published_classifier()));
        Self {
            name: format!("{cc}, no backstop"),
            classifier,
            ..Self::new(cc)
        }
    }

    /// TFRC with the ideal classifier.
    pub fn omni() -> Self {
        Self {
            name: "OMNI".into(),
            classifier: Arc::new(|| None),
            ..Self::new(Algorithm::Tfrc)
        }
    }
}
