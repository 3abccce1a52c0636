//! Rules and lists that miss what was meant.

use super::{check, mirror};
use crate::support::Lab;

const SLIPS: [&str; 7] = [
    "secret.key ",
    "  secret.key",
    "secret.key # private",
    "./secret.key",
    "\"secret.key\"",
    r".\secret.key",
    "secret.{key,pem}",
];

#[test]
fn a_rule_that_misses_is_named_even_when_quiet() {
    let lab = Lab::new();
    lab.write("src/secret.key", "secret");
    let absolute = lab.path("src/secret.key").display().to_string();
    for rule in SLIPS.into_iter().chain([absolute.as_str()]) {
        lab.write("client/rules", format!("# A comment\n{rule}\n"));
        let flag = format!("--exclude {}", shell_words::quote(rule));
        for flags in [&flag, "--exclude-from client/rules", "--include-from client/rules"] {
            let warned = lab.run(&format!("push -q {flags} src/ dest")).ok().stderr;
            assert!(warned.contains(&format!("\"{rule}\"")), "{flags}, {rule}: {warned}");
        }
        // The rule keeps the meaning that it has in rsync.
        assert!(lab.path("dest/secret.key").exists());
        for keys in [format!("exclude = ['{rule}']"), "exclude_from = 'rules'".into()] {
            let warned = check(&lab, &mirror(&lab, &keys)).ok().stderr;
            assert!(warned.contains(rule) && warned.contains("line 4: `exclude"), "{warned}");
        }
        lab.write("client/config.toml", "");
    }
}

#[test]
fn a_listed_path_gets_a_warning_unless_it_exists() {
    let lab = Lab::new();
    lab.write("src/ odd", "");
    lab.write("src/plain", "");
    lab.write("list", "./plain\n odd\n");
    assert_eq!(lab.run("push -q --files-from list src dest").ok().stderr, "");
    lab.write("list", "plain # a comment\n");
    lab.run("push -q --files-from list src dest").fails(23, "\"plain # a comment\" has a comment");
}
