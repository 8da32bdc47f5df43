fn main() -> std::process::ExitCode {
    vdm_dasd_cli::main()
}
