//! Other people's programs, and network namespaces, for the tests that need them.

use std::process::{Command, Stdio};

use crate::program::Running;
use crate::*;

/// With one thread, and without its delay before a deletion.
pub fn rtpengine() -> (Running, Controller) {
    let control = socket("127.0.0.1:0").local_addr().unwrap();
    let mut command = Command::new("rtpengine");
    command.args(["-f", "--config-file=none", "--table=-1", "--num-threads=1", "--interface=127.0.0.1"]);
    command.args(["--delete-delay=0", "--log-stderr", &format!("--listen-ng={control}")]);
    let running = Running(command.stderr(Stdio::null()).spawn().unwrap());
    let controller = Controller::new(control);
    for _ in 0..200 {
        std::thread::sleep(Duration::from_millis(50));
        if controller.socket.send(b"up d7:command4:pinge").is_ok() && controller.socket.recv(&mut [0; 64]).is_ok() {
            return (running, controller);
        }
    }
    panic!("rtpengine does not answer");
}

/// Runs `test` in a new network namespace, after these `ip` commands. Its loopback interface is up.
pub fn in_own_namespace(commands: &[&str], test: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
            for command in [&["link set lo up"], commands].concat() {
                assert!(Command::new("ip").args(command.split(' ')).status().unwrap().success(), "ip {command}");
            }
            test();
        });
    });
}
