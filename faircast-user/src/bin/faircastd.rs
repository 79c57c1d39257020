fn main() -> std::process::ExitCode {
    faircast::agent::main()
}
