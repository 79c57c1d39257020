//! Man pages and shell completions, from the programs' own argument parsers and from `docs/`.

use std::fs;

use anyhow::Result;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::markdown;
use super::tree::Tree;
use crate::workspace;

const SOURCE: &str = concat!("FairCast ", env!("CARGO_PKG_VERSION"));
const SEE_ALSO: &str = "`faircastd`(8), `faircastd.toml`(5), `faircastctl`(8), `faircast`(1)\n\n\
    The whole manual is in /usr/share/doc/faircast.";

/// `date` is the one that the pages show.
pub fn add(tree: &Tree, date: &str) -> Result<()> {
    for (command, section) in [
        (faircast::agent::command(), "8"),
        (faircast::ctl::command(), "8"),
        (faircast::tool::command(), "1"),
    ] {
        add_completions(tree, command.clone())?;
        let mut command = command.disable_help_subcommand(true);
        command.build();
        for command in command.get_subcommands().chain([&command]) {
            let man = Man::new(command.clone());
            let man = man.section(section).date(date).source(SOURCE);
            let mut page = Vec::new();
            man.render(&mut page)?;
            add_page(tree, &man.get_filename(), page)?;
        }
    }
    add_page(tree, "faircastd.toml.5", config_page(date)?.into())
}

fn add_completions(tree: &Tree, mut command: Command) -> Result<()> {
    let name = command.get_name().to_owned();
    for (shell, path) in [
        (Shell::Bash, format!("bash-completion/completions/{name}")),
        (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
        (
            Shell::Fish,
            format!("fish/vendor_completions.d/{name}.fish"),
        ),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        tree.write(&format!("usr/share/{path}"), script)?;
    }
    Ok(())
}

fn config_page(date: &str) -> Result<String> {
    let read = |name| fs::read_to_string(workspace::root().join("docs").join(name));
    let (reference, example) = (read("reference/configuration.md")?, read("faircastd.toml")?);
    let mut roff = Roff::new();
    roff.control("TH", ["faircastd.toml", "5", date, SOURCE])
        .control("SH", ["NAME"])
        .text([roman(
            "faircastd.toml - settings and flow classes of faircastd",
        )]);
    let text = format!(
        "# Synopsis\n/etc/faircast/faircastd.toml\n{reference}\n# Example\n```\n{example}```"
    );
    markdown::render(&text, &mut roff);
    Ok(roff.render())
}

fn add_page(tree: &Tree, file: &str, mut page: Vec<u8>) -> Result<()> {
    let mut end = Roff::new();
    markdown::render(&format!("# See also\n{SEE_ALSO}"), &mut end);
    page.extend(end.to_roff().bytes());
    let section = &file[file.len() - 1..];
    tree.compress(&format!("usr/share/man/man{section}/{file}"), page)
}
