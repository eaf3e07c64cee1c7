//! The `canhub` program.

fn main() -> std::process::ExitCode {
    canhub::run_command_line(std::env::args_os())
}
