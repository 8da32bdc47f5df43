fn main() -> std::process::ExitCode {
    vdm_admin::vdmstat::main()
}
