//! Takes the place of `top` in the build for small routers.

use std::path::Path;

use anyhow::{Result, bail};

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: &Path, _: &Args) -> Result<()> {
    bail!("this build for small routers has no top; use `faircastctl flows`")
}
