fn main() -> std::process::ExitCode {
    blockferry_agent::cli::main()
}
