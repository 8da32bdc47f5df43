#[global_allocator]
static ALLOCATOR: vdm_io::HugePages = vdm_io::HugePages;

fn main() -> std::process::ExitCode {
    vdm_sim::main()
}
