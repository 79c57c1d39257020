//! The GRCA gateway for RTP.
