//! Summaries and metrics.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::shell;
use crate::support::Lab;

#[test]
fn the_summary_says_that_it_leaves_out_ssh() {
    let lab = Lab::new();
    lab.write("src/file", "text");
    lab.write("rsh", "shift; exec sh -c \"$*\"");
    let push = "$EDSYNC push --stats --via ssh -e 'sh rsh' --remote-edsync $EDSYNC src/";
    let said = shell(&lab, &format!("{push} 127.0.0.1:dest")).ok().stdout;
    assert_eq!(said.matches("ssh's login and framing").count(), 2, "{said}");
    assert!(!shell(&lab, &format!("{push} local")).ok().stdout.contains("ssh"));
}

#[test]
fn a_label_is_escaped_once() {
    let lab = Lab::new();
    lab.write(r#"a"b\c/file"#, "text");
    let (path, to) = (lab.path(r#"a"b\c"#), lab.path("dest"));
    let config = format!("metrics = '127.0.0.1:0'\n[[mirror]]\npath = {path:?}\nto = [{to:?}]");
    lab.write("client/config.toml", config);
    let daemon = lab.start_daemon("client");
    let log = daemon.log();
    let address = log.split("http://").nth(1).unwrap().split('/').next().unwrap();
    let (mut stream, mut metrics) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    stream.read_to_string(&mut metrics).unwrap();
    assert!(metrics.contains(r#"/a\"b\\c""#), "{metrics}");
}
