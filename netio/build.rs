//! With the feature `xdp`, compiles the programs in `bpf/` with clang.

use std::env;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

const PROGRAMS: [&str; 2] = ["forward", "receive"];

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    if env::var_os("CARGO_FEATURE_XDP").is_none() {
        return ExitCode::SUCCESS;
    }
    for program in PROGRAMS {
        if let Err(cause) = compile(program) {
            eprintln!("{cause}. The feature xdp needs clang with the BPF target; set CLANG if it has another name");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn compile(program: &str) -> Result<(), String> {
    let clang = env::var("CLANG").unwrap_or("clang".to_owned());
    let is_big_endian = env::var("CARGO_CFG_TARGET_ENDIAN").is_ok_and(|endian| endian == "big");
    let folder = PathBuf::from(env::var_os("OUT_DIR").ok_or("Cargo has not set OUT_DIR")?);
    let mut command = Command::new(&clang);
    command.args(["-target", if is_big_endian { "bpfeb" } else { "bpfel" }]);
    command.args(["-O2", "-Wall", "-ffreestanding", "-fno-strict-aliasing", "-c"]);
    command.arg(format!("bpf/{program}.c")).arg("-o").arg(folder.join(format!("{program}.o")));
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(_) => Err(format!("{clang} cannot compile bpf/{program}.c")),
        Err(error) => Err(format!("cannot run {clang}: {error}")),
    }
}
