use std::path::PathBuf;

fn main() -> std::process::ExitCode {
    let called = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    // The two share most of their code, so on a small router one is a link to the other.
    if !cfg!(feature = "agent") && called.ends_with("faircastctl") {
        return faircast::ctl::main();
    }
    faircast::agent::main()
}
