//! Warnings about rules and listed paths that are almost certainly mistakes.
//!
//! They are only warnings: any byte can be part of a name, so each line keeps the meaning that it
//! has in rsync.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

/// More warnings about one file would push the first ones off a terminal's 24 lines.
const MAX_WARNINGS: usize = 10;

/// Keeps the first warnings, and counts the rest.
pub fn capped(mut warnings: impl Iterator<Item = String>) -> Vec<String> {
    let mut kept = Vec::from_iter(warnings.by_ref().take(MAX_WARNINGS));
    let more = warnings.count();
    kept.extend((more > 0).then(|| format!("and {more} more like these")));
    kept
}

/// `roots` are the folders that a rule with a leading slash starts from, as far as they are known.
pub fn rule(rule: &[u8], roots: &[PathBuf]) -> Option<String> {
    let pattern = rule.strip_prefix(b"+ ").or(rule.strip_prefix(b"- ")).unwrap_or(rule);
    let text = String::from_utf8_lossy(pattern);
    let mistake = mistake_in_name(pattern).or_else(|| mistake_in_pattern(&text)).or_else(|| {
        is_absolute(Path::new(OsStr::from_bytes(pattern)), roots)
            .then_some("is an absolute path, but a leading / is the top of the transfer")
    })?;
    Some(format!("the rule \"{}\" {mistake}", crate::tree::escape(rule)))
}

/// The warning for a line of `--files-from`, if any.
pub fn listed_path(line: &[u8]) -> Option<String> {
    let mistake = mistake_in_name(line).or(line.contains(&b'\\').then_some(BACKSLASH))?;
    Some(format!("the line \"{}\" {mistake}", crate::tree::escape(line)))
}

const BACKSLASH: &str = "has a backslash, which does not separate folders; write /";

fn mistake_in_name(name: &[u8]) -> Option<&'static str> {
    let Ok(name) = str::from_utf8(name) else {
        return Some("is not UTF-8, so it fits no name that is");
    };
    // Pasting brings in zero-width spaces, and joining files brings in byte-order marks.
    let is_blank = |letter: char| letter.is_whitespace() || "\u{200b}\u{feff}".contains(letter);
    // "Track #1" is a name.
    let has_comment = name.split(is_blank).skip(1).any(|word| {
        matches!(word, ";" | "//")
            || word.strip_prefix('#').is_some_and(|rest| !rest.starts_with(char::is_numeric))
    });
    let unlisted = name.trim_end_matches(',');
    let is_quoted = unlisted.starts_with(['"', '\'', '`', '“', '‘', '„'])
        && unlisted.ends_with(['"', '\'', '`', '”', '’', '“']);
    first_found([
        (has_comment, "has a comment, which counts as part of the name; give it its own line"),
        (name.ends_with(is_blank), "ends in a space, which counts as part of the name"),
        (name.starts_with(is_blank), "begins with a space, which counts as part of the name"),
        (is_quoted, "is in quotes, which count as part of the name"),
    ])
}

fn mistake_in_pattern(pattern: &str) -> Option<&'static str> {
    let begins = |starts: &[&str]| starts.iter().any(|start| pattern.starts_with(start));
    let holds = |parts: &[&str]| parts.iter().any(|part| pattern.contains(part));
    let has_dots = pattern.split('/').any(|name| matches!(name, "." | ".."));
    let in_braces = pattern.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
    let is_regex = pattern.starts_with('^')
        || (pattern.ends_with('$') && holds(&["\\.", ".*"]))
        || (pattern.starts_with(".*\\."));
    let is_unclosed = pattern
        .rsplit_once('[')
        .is_some_and(|(before, after)| !before.ends_with('\\') && !after.contains(']'));
    first_found([
        (begins(&["./"]), "begins with ./, so it matches nothing; / is the top of the transfer"),
        (has_dots || holds(&["//"]), "has ., .. or // in its path, so it matches nothing"),
        (
            begins(&["~/", "$HOME/", "${HOME}/"]),
            "begins with the home folder, but rules start at the top of the transfer",
        ),
        (is_regex, "looks like a regular expression; write wildcards, as in *.tmp"),
        (has_stray_backslash(pattern), BACKSLASH),
        (
            in_braces.is_some_and(|(inner, _)| inner.contains(',')),
            "has braces, which are not expanded; write one rule for each choice",
        ),
        (
            holds(&[",*.", ", *.", ";*.", "; *.", "|*.", "\n"])
                || pattern.matches("*.").count() > 1 && holds(&[" *."]),
            "looks like several patterns; write one rule for each",
        ),
        (
            pattern.len() > 1 && begins(&["!"]),
            "begins with !, which does not negate it; to include, begin with + and a space",
        ),
        (
            begins(&["+*", "-*", "+/", "-/", "+\t", "-\t"]),
            "has no space after its sign, which then counts as part of the name",
        ),
        (
            begins(&["--exclude", "--include", "exclude ", "include "]),
            "begins with a keyword, which counts as part of the name; write the pattern alone",
        ),
        (is_unclosed, "has a [ without a ], so it matches nothing; write \\[ for a bracket"),
    ])
}

fn first_found<const N: usize>(mistakes: [(bool, &'static str); N]) -> Option<&'static str> {
    mistakes.into_iter().find_map(|(is_found, mistake)| is_found.then_some(mistake))
}

/// A backslash escapes only in a pattern with wildcards. Even there, one before a letter, or
/// between a name and a star as in `logs\*.tmp`, comes from a Windows path.
fn has_stray_backslash(pattern: &str) -> bool {
    let has_wildcards = pattern.contains(['*', '?', '[']);
    let unescaped = pattern.replace(r"\\", if has_wildcards { "-" } else { r"\" });
    unescaped.match_indices('\\').any(|(at, _)| {
        let (before, after) = (&unescaped[..at], &unescaped[at + 1..]);
        let is_escape = after.starts_with(['?', '[', ']', ' ', '#'])
            || (after.starts_with('*') && before.is_empty());
        !has_wildcards || !is_escape
    })
}

/// Whether the pattern is meant as an absolute path: it begins with one of `roots`, and that root
/// holds nothing named like the first component of the pattern.
fn is_absolute(pattern: &Path, roots: &[PathBuf]) -> bool {
    let Some(Component::Normal(first)) = pattern.components().nth(1) else { return false };
    roots.iter().flat_map(|root| [root.clone(), crate::store::resolved(root)]).any(|root| {
        root.parent().is_some() && pattern.starts_with(&root) && !root.join(first).exists()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warning(text: &str) -> Option<String> {
        rule(text.as_bytes(), &["/nonexistent/source".into()])
    }

    #[test]
    fn slips_are_named() {
        let slips = "a |\ta|a\u{a0}|\u{feff}a|-  a|a # b|a #b|a ; b|'a'|“a”|\"a\",|./a|+ ./a|../a|a//b|\
            ~/a|^a|.*\\.tmp$|a\\b|a\\|logs\\*.tmp|*\\cache|my\\ file|*.{a,b}|*.a,*.b|*.a *.b|!keep|\
            -*.tmp|--exclude=a|a[b|/nonexistent/source/a";
        for slip in slips.split('|') {
            assert!(warning(slip).is_some(), "{slip}");
        }
    }

    #[test]
    fn ordinary_rules_pass() {
        let rules = "*.tmp|/cache/|+ */|- *|!|.*|.git/|**/a|a/***|My Documents/|Track #1.mp3|~$*|*~|\
            #*#|\\#*|\\**|a\\[1\\]|[[:digit:]]|[]]|a[ ]|{a}|Copy of *.doc|it's|$RECYCLE.BIN|-a|/source";
        for rule in rules.split('|') {
            assert_eq!(warning(rule), None);
        }
    }
}
