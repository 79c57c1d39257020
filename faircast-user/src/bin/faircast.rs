fn main() -> std::process::ExitCode {
    faircast::tool::main()
}
