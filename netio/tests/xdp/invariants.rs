//! What holds for any bytes. The fuzzer checks it too.

use mcptt_netio::xdp::frame::Frame;

/// What is read can be written, and is then read the same.
pub fn frame(bytes: &[u8]) {
    let Ok(frame) = Frame::parse(bytes) else { return };
    if frame.payload.len() > 2000 {
        return;
    }
    let mut out = [0; 2100];
    let len = frame.write([1; 6], [2; 6], &mut out);
    assert_eq!(Frame::parse(&out[..len]), Ok(frame));
}
