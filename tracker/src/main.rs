fn main() -> std::process::ExitCode {
    blockferry_tracker::cli::main()
}
