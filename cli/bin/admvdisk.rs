fn main() -> std::process::ExitCode {
    vdm_admin::admvdisk::main()
}
