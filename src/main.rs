fn main() -> std::process::ExitCode {
    tpir::cli::main()
}
