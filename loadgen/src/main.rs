//! The program `mcptt-loadgen`.

mod campaign;
mod cli;

use mcptt_netio::ExitWhenRefused;

#[global_allocator]
static ALLOCATOR: ExitWhenRefused<mimalloc::MiMalloc> = ExitWhenRefused(mimalloc::MiMalloc);

fn main() -> std::process::ExitCode {
    cli::main()
}
