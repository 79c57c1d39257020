//! `faircast sim` as a user runs it.

use std::fs;
use std::process::{Command, Output};

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/scenario.toml");

fn sim(args: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_faircast"));
    command.arg("sim").args(args).output().unwrap()
}

#[test]
fn the_example_gives_tables_and_a_plot_that_its_seed_fixes() {
    let plot = concat!(env!("CARGO_TARGET_TMPDIR"), "/scenario.svg");
    let [a, b, c] = ["1", "1", "2"].map(|seed| {
        let output = sim(&[EXAMPLE, "--runs", "1", "--seed", seed, "--plot", plot]);
        assert!(output.status.success(), "{output:?}");
        (
            String::from_utf8(output.stdout).unwrap(),
            fs::read_to_string(plot).unwrap(),
        )
    });
    assert!(a == b && a.0 != c.0 && a.1 != c.1);
    let (tables, svg) = a;
    assert_eq!(tables.matches("| OMNI ").count(), 2, "{tables}");
    assert!(svg.contains("OMNI") && svg.trim_end().ends_with("</svg>"));
}

#[test]
fn an_unknown_name_lists_the_studies() {
    let output = sim(&["nonesuch"]);
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success());
    assert!(
        error.ends_with(
            "overview, delay, adtfrc, manet, multfrc, wmpld, wmpld-assumptions, grca, gateway\n"
        ),
        "{error}"
    );
}
