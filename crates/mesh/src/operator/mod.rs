//! What serves the operator across the mesh. It runs beside a [`crate::Router`], over its mail.
