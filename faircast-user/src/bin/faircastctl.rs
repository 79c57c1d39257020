fn main() -> std::process::ExitCode {
    faircast::ctl::main()
}
