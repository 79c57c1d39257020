use clap::Parser;

fn main() -> std::process::ExitCode {
    faircast_lab::exit_code(faircast_lab::Task::parse().run())
}
