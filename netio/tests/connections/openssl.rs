//! Against OpenSSL's client and server, and with the files that its tools write.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use mcptt_netio::Closing;
use mcptt_netio::tls::{Authorities, Client, Credentials, Failure, Server, Version};

use crate::certificates::{Identity, VERSIONS};
use crate::failures::{fails, showing, succeeds};
use crate::node::{DRIVERS, Setup, reads};

const FLAGS: [&str; 2] = ["-tls1_2", "-tls1_3"];

/// Holds `own.pem`, which is self-signed with CA:TRUE and has no subjectAltName, and its RSA key `own.key`.
struct Folder(PathBuf);

impl Folder {
    fn new(name: &str) -> Self {
        let folder = Self(PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", std::process::id())));
        fs::create_dir_all(&folder.0).unwrap();
        folder.run("req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -keyout own.key -out own.pem");
        folder
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new("openssl");
        command.args(arguments.split_whitespace()).current_dir(&self.0);
        command
    }

    fn run(&self, arguments: &str) {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    fn start(&self, arguments: &str) -> Peer {
        let mut command = self.command(arguments);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        Peer { output: BufReader::new(child.stdout.take().unwrap()), child }
    }

    fn serve(&self, arguments: &str) -> (Peer, SocketAddr) {
        let mut peer = self.start(&format!("s_server -accept 127.0.0.1:0 -cert own.pem -key own.key {arguments}"));
        let address = peer.line_after("ACCEPT ").parse().unwrap();
        (peer, address)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.join(name)).unwrap()
    }

    fn credentials(&self, certificate: &str, key: &str) -> Result<Credentials, String> {
        Credentials::from_pem(&self.read(certificate), &self.read(key))
    }

    fn trust(&self, certificate: &str) -> Authorities {
        Authorities::from_pem(&self.read(certificate)).unwrap()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}

struct Peer {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Peer {
    fn say(&mut self, text: &str) {
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    fn line_after(&mut self, prefix: &str) -> String {
        for line in (&mut self.output).lines() {
            if let Some(rest) = line.unwrap().strip_prefix(prefix) {
                return rest.to_owned();
            }
        }
        panic!("openssl never wrote {prefix}");
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[test]
#[ignore = "needs openssl"]
fn our_client_talks_to_s_server_or_learns_why_not() {
    let folder = Folder::new("s_server");
    let own = folder.credentials("own.pem", "own.key").unwrap();
    let client = Client::new(Some(folder.trust("own.pem")), Some(own), Version::Any, Vec::new()).unwrap();
    for setup in DRIVERS.map(Setup::on) {
        for (flag, other_version) in FLAGS.into_iter().zip([Version::V13, Version::V12]) {
            let (mut peer, address) = folder.serve(&format!("{flag} -Verify 1 -verify_return_error -CAfile own.pem"));
            for (client, failure) in [
                (showing(None, Version::Any), Failure::OursRefused),
                (showing(Some(Identity::authority("other").credentials()), Version::Any), Failure::OursRefused),
                (showing(None, other_version), Failure::NoCommonVersion),
            ] {
                let node = setup.client(&client);
                node.send(address, None, "unheard\n");
                assert_eq!(node.closing(), Closing::Tls(failure));
            }
            let node = setup.client(&client);
            node.send(address, None, "hello there\n");
            node.is_secured();
            assert_eq!(peer.line_after("hello "), "there");
            peer.say("welcome\n");
            node.hears("welcome\n");
        }
        let (_peer, address) = folder.serve("-tls1_2 -cipher AES128-SHA");
        let node = setup.client(&client);
        node.send(address, None, "unheard\n");
        assert_eq!(node.closing(), Closing::Tls(Failure::NoCommonVersion));
    }
}

#[test]
#[ignore = "needs openssl"]
fn our_server_talks_to_s_client_or_learns_why_not() {
    let folder = Folder::new("s_client");
    let own = folder.credentials("own.pem", "own.key").unwrap();
    let server = Server::new(own, Some(folder.trust("own.pem")), Version::Any).unwrap();
    for setup in DRIVERS.map(Setup::on) {
        for flag in FLAGS {
            let node = setup.server(&server);
            let connect = format!("s_client -quiet -verify_return_error {flag} -connect {}", node.address);
            let _distrustful = folder.start(&connect);
            assert_eq!(node.closing(), Closing::Tls(Failure::OursRefused));
            let _anonymous = folder.start(&format!("{connect} -CAfile own.pem"));
            assert_eq!(node.closing(), Closing::Tls(Failure::NoCertificate));
            let mut peer = folder.start(&format!("{connect} -CAfile own.pem -cert own.pem -key own.key"));
            node.is_secured();
            peer.say("echo\n");
            reads(&mut peer.output, "echo\n");
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn old_key_forms_and_version_1_certificates_work() {
    let folder = Folder::new("old-forms");
    folder.run("rsa -in own.key -traditional -out pkcs1.key");
    folder.run("ecparam -name prime256v1 -genkey -out sec1.key");
    for key in ["pkcs1.key", "sec1.key"] {
        folder.run(&format!("req -new -key {key} -subj /CN=old -out old.csr"));
        folder.run("x509 -req -in old.csr -CA own.pem -CAkey own.key -set_serial 1 -out old.pem");
        let old = folder.credentials("old.pem", key).unwrap();
        let text = folder.command("x509 -in old.pem -noout -text").output().unwrap().stdout;
        // From OpenSSL 3.2 on, it is version 3.
        let is_version_1 = String::from_utf8_lossy(&text).contains("Version: 1");
        let failure = if is_version_1 { Failure::BadCertificate } else { Failure::WrongName };
        for version in VERSIONS {
            let server = Server::new(old.clone(), Some(folder.trust("old.pem")), version).unwrap();
            let trusting =
                |name| Client::new(Some(folder.trust(name)), Some(old.clone()), version, Vec::new()).unwrap();
            succeeds(&showing(Some(old.clone()), version), &server);
            succeeds(&trusting("old.pem"), &server);
            fails(&trusting("own.pem"), &server, failure, Failure::OursRefused);
        }
    }
    assert!(folder.credentials("old.pem", "pkcs1.key").unwrap_err().contains("does not match"));
    for form in ["", "-traditional"] {
        folder.run(&format!("rsa -in own.key {form} -aes128 -passout pass:test -out locked.key"));
        assert!(folder.credentials("own.pem", "locked.key").unwrap_err().contains("is encrypted"));
    }
}
