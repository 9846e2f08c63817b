//! The smallest HTTP server that Prometheus can scrape. Its connections, their time and their size are bounded.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::Exposition;

const CONNECTIONS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_REQUEST_BYTES: usize = 8192;
const MAX_HEADERS: usize = 64;

/// Serves `/metrics` on threads of its own, until the process ends.
#[derive(Debug)]
pub struct Endpoint {
    address: SocketAddr,
}

impl Endpoint {
    /// `snapshot` is called for each scrape. An error names the address.
    pub fn start(address: SocketAddr, snapshot: impl Fn() -> Exposition + Send + Sync + 'static) -> io::Result<Self> {
        let listener = TcpListener::bind(address)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot serve metrics on {address}: {error}")))?;
        let address = listener.local_addr()?;
        let listener = Arc::new(listener);
        let snapshot = Arc::new(snapshot);
        for _ in 0..CONNECTIONS {
            let listener = Arc::clone(&listener);
            let snapshot = Arc::clone(&snapshot);
            thread::Builder::new().name("metrics".to_owned()).spawn(move || serve(&listener, &*snapshot))?;
        }
        Ok(Self { address })
    }

    /// The URL to scrape.
    pub fn url(&self) -> String {
        format!("http://{}/metrics", self.address)
    }
}

fn serve(listener: &TcpListener, snapshot: &impl Fn() -> Exposition) {
    for connection in listener.incoming() {
        match connection {
            Ok(mut stream) => _ = answer(&mut stream, snapshot),
            // Out of descriptors, most likely, which trying again at once would not cure.
            Err(_) => thread::sleep(PATIENCE / 10),
        }
    }
}

fn answer(stream: &mut TcpStream, snapshot: &impl Fn() -> Exposition) -> io::Result<()> {
    let (method, target) = read_request(stream)?.unwrap_or_default();
    let (status, body) = match (method.as_str(), target.split('?').next()) {
        ("", _) => ("400 Bad Request", "This is HTTP, with requests of up to 8 KiB.\n".to_owned()),
        ("GET" | "HEAD", Some("/metrics")) => ("200 OK", snapshot().to_text()),
        ("GET" | "HEAD", _) => ("404 Not Found", "The figures are at /metrics.\n".to_owned()),
        _ => ("405 Method Not Allowed", "Use GET.\n".to_owned()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
        Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body }
    );
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all(response.as_bytes())
}

/// The method and the target, or `None` for what is no request.
fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut bytes = [0; MAX_REQUEST_BYTES];
    let mut length = 0;
    let deadline = Instant::now() + PATIENCE;
    loop {
        // A timeout of zero is an error, which is what we want then.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let read = stream.read(&mut bytes[length..])?;
        length += read;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..length]) {
            Ok(httparse::Status::Complete(_)) => {
                return Ok(request.method.map(str::to_owned).zip(request.path.map(str::to_owned)));
            }
            Ok(httparse::Status::Partial) if read > 0 && length < MAX_REQUEST_BYTES => {}
            _ => return Ok(None),
        }
    }
}
