//! The `fail2ban-proxy` command.

fn main() -> std::process::ExitCode {
    fail2ban_proxy::cli::main()
}
