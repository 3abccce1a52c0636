//! `config.toml`: the example, mistakes, and the ways that editors save it.

use super::site::{Site, shipped};
use crate::support::{EDSYNCD, Lab, Ran};

fn check(lab: &Lab, config: impl AsRef<[u8]>) -> Ran {
    lab.write("etc/config.toml", config);
    Ran::of(lab.command("client", EDSYNCD).args(["--check", "--config", "etc/config.toml"]))
}

fn example_uncommented() -> String {
    let example = shipped("config/config.toml");
    let lines = example.lines().map(|line| match line.strip_prefix('#') {
        Some(setting) if !setting.starts_with(' ') => setting,
        _ => line,
    });
    lines.map(|line| format!("{line}\n")).collect()
}

#[test]
fn the_example_is_valid_as_it_is_and_uncommented() {
    let lab = Lab::new();
    let ran = check(&lab, shipped("config/config.toml")).ok();
    assert!(ran.stdout.contains("peers: 0, shares: 0, mirrors: 0"), "{ran:?}");
    lab.write("etc/readings.exclude", "*.bak\n");
    let ran = check(&lab, example_uncommented()).ok();
    assert!(ran.stdout.contains("peers: 2, shares: 1, mirrors: 1"), "{ran:?}");
}

#[test]
fn the_example_and_the_manual_have_every_key() {
    let (lab, example) = (Lab::new(), example_uncommented());
    let manual = shipped("docs/configuration.md");
    for table in ["", "[peer.a]", "[share.a]", "[[mirror]]"] {
        // The complaint about an unknown key lists the known ones.
        let complaint = check(&lab, format!("{table}\nunknown = 1")).fails(1, "expected").stderr;
        let keys = Vec::from_iter(complaint.split('`').skip(3).step_by(2));
        assert!(keys.len() >= 3, "{complaint}");
        for key in keys.into_iter().filter(|key| !["peer", "share", "mirror"].contains(key)) {
            assert!(example.contains(&format!("\n{key} = ")), "the example lacks {key}");
            assert!(manual.contains(&format!("| `{key}` |")), "the manual lacks {key}");
        }
    }
}

#[test]
fn mistakes_are_told_with_file_line_and_cause() {
    let lab = Lab::new();
    let id = lab.id("server");
    let peer = format!("[peer.p]\nid = '{id}'\naddress = 'localhost'\n");
    let mirror = |keys: &str| format!("{peer}[[mirror]]\npath = '/data'\n{keys}");
    for (config, line, cause) in [
        ("\nlisen = '[::]:1'".into(), 2, "unknown field `lisen`"),
        ("listen = 'everywhere'".into(), 1, "address"),
        ("\n\n[peer.p".into(), 3, "]"),
        ("state_cap = 'lots'".into(), 1, "not a size"),
        ("\n[peer.p]\naddress = 'host'".into(), 2, "missing field `id`"),
        ("[peer.p]\nid = 'abc'".into(), 2, "64 hex digits"),
        (format!("[peer.'a b']\nid = '{id}'"), 1, "cannot be a name"),
        (format!("{peer}[peer.q]\nid = '{id}'"), 5, "the same id"),
        (peer.replace("localhost", "host:port"), 3, "not an address"),
        (format!("{peer}keep_alive = 'often'"), 4, "not a time"),
        ("[share.s]\npath = '/data'\nread = ['p']".into(), 3, "no peer named `p`"),
        ("[share.s]\npath = ''".into(), 2, "empty"),
        ("[mirror]\npath = '/data'".into(), 1, "double brackets"),
        (format!("{peer}listen = '[::]:1'"), 4, "at the top of the file"),
        (mirror("to = 'p:s'"), 6, "write a list"),
        (mirror("to = ['me@host:s']"), 6, "no hosts by ssh"),
        (mirror("to = ['p:s']\nbackup_dir = '/kept'"), 6, "relative `backup_dir`"),
        (mirror("to = []"), 6, "`to` is empty"),
        (mirror("to = ['q:s']"), 6, "no peer named `q`"),
        (mirror("to = ['relative']"), 6, "neither PEER:SHARE nor an absolute path"),
        (mirror("to = ['/data/inner']"), 6, "one within the other"),
        (mirror("to = ['p:s', 'p:s']"), 6, "already"),
        (mirror("to = ['p:s']").replace("address", "#"), 6, "has no address"),
        (mirror("to = ['p:s', 'p:t']\nmode = 'two-way'"), 6, "several entries"),
        (mirror("to = ['p:s']\nmode = 'both'"), 7, "`two-way`"),
        (mirror("to = ['p:s']\ndelete = 'yes'"), 7, "boolean"),
        (mirror("to = ['p:s']\nbwlimit = '10b'"), 7, "least rate"),
        (mirror("to = ['p:s']\nexclude_from = 'absent'"), 7, "absent"),
        (mirror("to = ['p:s']\nmode = 'two-way'\nhard_links = true"), 8, "hard links"),
        (mirror("to = ['p:s']\nmode = 'receive'\npoll = 5"), 8, "the peer watches"),
    ] {
        check(&lab, config).fails(1, &format!("etc/config.toml, line {line}: ")).fails(1, cause);
    }
    check(&lab, b"\n# caf\xe9\n").fails(1, "line 2: this is not UTF-8");
    Ran::of(&mut lab.command("nowhere", EDSYNCD)).fails(1, "there is no configuration at");
}

#[test]
fn marks_line_ends_and_utf16_read_the_same() {
    let lab = Lab::new();
    let clean = format!("[peer.'büro']\nid = '{}'\naddress = 'localhost:1'\n", lab.id("server"));
    lab.write("client/config.toml", &clean);
    let expected = lab.run("peer list").ok().stdout;
    assert!(expected.starts_with("büro"));
    let saved_forms = |text: &str| -> [Vec<u8>; 5] {
        let crlf = text.replace('\n', "\r\n");
        let marked = format!("\u{feff}{crlf}");
        [
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            crlf.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.into(),
            crlf.into(),
        ]
    };
    for saved in saved_forms(&clean) {
        lab.write("client/config.toml", saved);
        assert_eq!(lab.run("peer list").ok().stdout, expected);
        lab.run(&format!("peer add other {}", lab.id("other"))).ok();
        assert!(lab.text("client/config.toml").contains("localhost:1"));
    }
    for saved in saved_forms(&format!("{clean}oops = 1\n")) {
        check(&lab, saved).fails(1, "line 4: unknown field `oops`");
    }
}

#[test]
fn a_mirror_warns_of_its_missing_source_and_holds_on_to_its_peer() {
    let lab = Lab::new();
    let peer = format!("[peer.p]\nid = '{}'\naddress = 'localhost'\n", lab.id("server"));
    let config = format!("{peer}[[mirror]]\npath = 'absent'\nto = ['p:s']");
    assert!(check(&lab, &config).ok().stderr.contains("absent, which is not a folder"));
    lab.write("client/config.toml", config);
    lab.run("peer remove p").fails(1, "first remove the mirror with p:s");
}
