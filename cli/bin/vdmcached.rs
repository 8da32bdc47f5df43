fn main() -> std::process::ExitCode {
    vdm_server::main()
}
