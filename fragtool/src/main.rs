//! The program `dfwmalloc-fragtool`.

fn main() -> std::process::ExitCode {
    dfwmalloc_fragtool::main()
}
