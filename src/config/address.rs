//! Network addresses, as people type and paste them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::net::quic::DEFAULT_PORT;

/// The port that the example configuration has for metrics.
const DEFAULT_METRICS_PORT: u16 = 9873;
/// An address with one of these schemes belongs to another service, so the scheme is not stripped.
const FOREIGN_SCHEMES: [&str; 3] = ["ssh", "sftp", "rsync"];

/// Strips surrounding space, a scheme and trailing slashes.
fn trimmed(text: &str) -> &str {
    let is_dropped = |scheme: &str| {
        scheme.chars().all(char::is_alphanumeric)
            && !FOREIGN_SCHEMES.iter().any(|foreign| scheme.eq_ignore_ascii_case(foreign))
    };
    let rest = text.trim().split_once("://").filter(|(scheme, _)| is_dropped(scheme));
    rest.map_or(text.trim(), |(_, rest)| rest).trim_end_matches('/')
}

/// The host, and the port if there is one. An IPv6 address takes a port only after brackets.
fn host_and_port(address: &str) -> Option<(&str, Option<u16>)> {
    match address.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']')) {
        Some((host, port)) => Some((host, Some(port.parse().ok()?))),
        None => Some((address, None)),
    }
}

/// The wildcard address: `::`, which accepts IPv4 too, or `0.0.0.0` on a system without IPv6.
fn every_interface() -> IpAddr {
    match socket2::Socket::new(socket2::Domain::IPV6, socket2::Type::STREAM, None) {
        Ok(_) => Ipv6Addr::UNSPECIFIED.into(),
        Err(_) => Ipv4Addr::UNSPECIFIED.into(),
    }
}

/// Parses an address to bind. It makes no DNS lookup, since every command reads the configuration.
fn parse_bind_address(address: &str, default_port: u16) -> Option<SocketAddr> {
    // netstat and Docker print `[::]:7873` as `:::7873`.
    let address = if address.starts_with(":::") { &address[2..] } else { address };
    let by_parts = || {
        let (host, port) = host_and_port(address).filter(|_| !address.is_empty())?;
        let ip = match host.to_ascii_lowercase().as_str() {
            "" | "*" => every_interface(),
            "localhost" => Ipv4Addr::LOCALHOST.into(),
            host => host.trim_matches(['[', ']']).parse().ok()?,
        };
        Some((ip, port.unwrap_or(default_port)).into())
    };
    address.parse().ok().or_else(by_parts)
}

/// A bare port is opened on every interface.
pub fn listen(text: &str) -> Result<SocketAddr, String> {
    let address = trimmed(text);
    let bare_port = address.parse().ok().map(|port| SocketAddr::new(every_interface(), port));
    bare_port.or_else(|| parse_bind_address(address, DEFAULT_PORT)).ok_or_else(|| {
        format!("`{text}` is not a port or an IP address such as 7873, 0.0.0.0 or [::]:7873")
    })
}

/// Metrics ask for no password, so a bare port is opened only to this machine.
pub fn metrics(text: &str) -> Result<SocketAddr, String> {
    let address = trimmed(text).trim_end_matches("/metrics");
    let bare_port = address.parse::<u16>().ok().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    bare_port.or_else(|| parse_bind_address(address, DEFAULT_METRICS_PORT)).ok_or_else(|| {
        format!("`{text}` is not a port or an IP address such as 9873 or 127.0.0.1:9873")
    })
}

fn bad_peer_address(text: &str) -> String {
    format!("`{text}` is not an address such as host, host:7873 or [::1]:7873")
}

/// A peer's address, in the form that is dialled.
pub fn peer(text: &str) -> Result<String, String> {
    let address = trimmed(text);
    let is_one_word = !address.contains(|letter: char| letter.is_whitespace() || letter == '/');
    match !address.is_empty() && is_one_word && host_and_port(address).is_some() {
        true => Ok(address.into()),
        false => Err(bad_peer_address(text)),
    }
}

/// As [`peer`], but also refuses an address that names no host. The configuration only warns of
/// those, so that one unreachable peer does not stop the daemon.
pub fn reachable_peer(text: &str) -> Result<String, String> {
    let address = peer(text)?;
    let (host, _) = host_and_port(&address).unwrap_or_default();
    match host.contains(['@', '*']) || host.chars().all(|letter| letter.is_ascii_digit()) {
        true => Err(bad_peer_address(text)),
        false => Ok(address),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_to_listen_on_may_lack_its_host_or_its_port() {
        for text in ["7000", ":7000", "*:7000", ":::7000", " udp://:7000/ "] {
            assert_eq!(listen(text), Ok((every_interface(), 7000).into()), "{text}");
        }
        for (text, meant) in [
            ("0.0.0.0", "0.0.0.0:7873"),
            ("[::]", "[::]:7873"),
            ("::1", "[::1]:7873"),
            ("LocalHost:1", "127.0.0.1:1"),
            ("[fe80::1%2]:1", "[fe80::1%2]:1"),
        ] {
            assert_eq!(listen(text).unwrap().to_string(), meant);
        }
        for text in ["", "70000", "0.0.0.0:", "localhost:port", "7873.5"] {
            assert!(listen(text).is_err(), "{text}");
        }
    }

    #[test]
    fn metrics_stay_on_this_machine_unless_told_otherwise() {
        for text in ["9873", "localhost", "http://localhost:9873/metrics"] {
            assert_eq!(metrics(text).unwrap().to_string(), "127.0.0.1:9873");
        }
        assert!(metrics(":9873").unwrap().ip().is_unspecified());
    }

    #[test]
    fn a_peers_address_loses_what_was_pasted_with_it() {
        for (text, meant) in
            [(" localhost ", "localhost"), ("quic://[::1]:1/", "[::1]:1"), ("::1", "::1")]
        {
            assert_eq!(reachable_peer(text).unwrap(), meant);
        }
        for text in ["", "7873", ":7873", "me@localhost", "ssh://localhost", "localhost/data"] {
            assert!(reachable_peer(text).is_err(), "{text}");
        }
    }
}
