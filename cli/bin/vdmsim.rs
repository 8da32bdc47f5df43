fn main() -> std::process::ExitCode {
    vdm_sim::main()
}
