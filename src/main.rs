//! The `coapost` command.

fn main() -> std::process::ExitCode {
    coapost::run()
}
