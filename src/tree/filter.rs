//! Include and exclude rules, with rsync's syntax and meaning.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::glob::Glob;
use super::{PathSet, RelPath};

/// The limit on all patterns together. A chosen value, which bounds the work that a peer's rules
/// can cause.
const MAX_TOTAL_PATTERN_BYTES: usize = 1 << 20;
/// The limit on one pattern, as in rsync. Parsing takes up to quadratic time in the pattern's
/// length, and matching takes that length times the path's.
const MAX_PATTERN_LEN: usize = 4096;

/// Rules as they are typed and sent. Each is a pattern, with `true` for include and `false` for
/// exclude.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FilterRules(Vec<(bool, ByteBuf)>);

impl FilterRules {
    /// `+ ` or `- ` before the pattern overrides `include`, and `!` alone clears the rules.
    pub fn push(&mut self, include: bool, text: &[u8]) {
        match text {
            b"" => {}
            b"!" => self.0.clear(),
            [sign @ (b'+' | b'-'), b' ', pattern @ ..] => {
                self.0.push((*sign == b'+', pattern.to_vec().into()))
            }
            pattern => self.0.push((include, pattern.to_vec().into())),
        }
    }

    /// Adds the rules in a file, which has one on each line.
    pub fn push_lines(&mut self, include: bool, text: &[u8]) {
        lines(text).for_each(|line| self.push(include, line));
    }

    pub fn compile(&self) -> Result<Filter, String> {
        if self.0.iter().map(|rule| rule.1.len() + 1).sum::<usize>() > MAX_TOTAL_PATTERN_BYTES {
            return Err(format!(
                "the filter rules pass the limit of {MAX_TOTAL_PATTERN_BYTES} bytes"
            ));
        }
        if self.0.iter().any(|rule| rule.1.len() > MAX_PATTERN_LEN) {
            return Err(format!("a pattern passes the limit of {MAX_PATTERN_LEN} bytes"));
        }
        let rules =
            self.0.iter().map(|(include, pattern)| FilterRule::new(*include, pattern)).collect();
        Ok(Filter { rules, named: PathSet::default() })
    }
}

/// The lines of a rule file or a list of paths, without blank ones and comments.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| b"\r\n".contains(byte))
        .filter(|line| !line.trim_ascii().is_empty() && !matches!(line, [b'#' | b';', ..]))
}

/// Compiled [`FilterRules`].
#[derive(Clone, Debug, Default)]
pub struct Filter {
    rules: Vec<FilterRule>,
    named: PathSet,
}

impl Filter {
    /// Exempts from all rules the folders that lead to the paths which the user `named`.
    pub fn exempting_ancestors_of(self, named: &PathSet) -> Self {
        Self { named: if self.rules.is_empty() { self.named } else { named.clone() }, ..self }
    }

    /// Whether the first matching rule excludes `path`. The folders above it are not checked.
    pub fn excludes(&self, path: &RelPath, is_folder: bool) -> bool {
        let first = self.rules.iter().find(|rule| !path.is_root() && rule.matches(path, is_folder));
        first.is_some_and(|rule| !rule.include) && !self.named.leads_through(path)
    }

    /// Whether `path` or a folder above it is excluded.
    pub fn hides(&self, path: &RelPath, is_folder: bool) -> bool {
        !self.rules.is_empty()
            && (self.excludes(path, is_folder)
                || path.ancestors().any(|above| self.excludes(&above, true)))
    }
}

#[derive(Clone, Debug)]
struct FilterRule {
    include: bool,
    folders_only: bool,
    glob: Glob,
    subject: MatchAgainst,
    /// The pattern ends in `***`, which matches a folder as well as its contents.
    matches_folder_itself: bool,
}

/// The text that a pattern is matched against.
#[derive(Clone, Copy, Debug, PartialEq)]
enum MatchAgainst {
    Name,
    Path,
    /// The path with a slash before it, so that `**/x` also matches `x` at the top.
    SlashAndPath,
    /// The path, or any suffix of it that follows a slash.
    AnyTail,
}

impl FilterRule {
    fn new(include: bool, pattern: &[u8]) -> Self {
        let folders_only = pattern.len() > 1 && pattern.ends_with(b"/");
        let pattern = &pattern[..pattern.len() - usize::from(folders_only)];
        let (subject, pattern) = match pattern {
            [b'/', rest @ ..] => (MatchAgainst::Path, rest),
            [b'*', b'*', ..] => (MatchAgainst::SlashAndPath, pattern),
            _ if pattern.contains(&b'/') || pattern.windows(2).any(|two| two == b"**") => {
                (MatchAgainst::AnyTail, pattern)
            }
            _ => (MatchAgainst::Name, pattern),
        };
        Self {
            include,
            folders_only,
            glob: Glob::new(pattern),
            subject,
            matches_folder_itself: pattern.ends_with(b"***"),
        }
    }

    fn matches(&self, path: &RelPath, is_folder: bool) -> bool {
        let slash = |wanted: bool| if wanted { &b"/"[..] } else { b"" };
        match self.subject {
            _ if self.folders_only && !is_folder => false,
            MatchAgainst::Name => self.glob.matches(path.name(), false),
            subject => {
                let before = slash(subject == MatchAgainst::SlashAndPath);
                let text =
                    [before, path.bytes(), slash(is_folder && self.matches_folder_itself)].concat();
                self.glob.matches(&text, subject == MatchAgainst::AnyTail)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn excludes(rules: &str, path: &str) -> bool {
        let mut parsed = FilterRules::default();
        parsed.push_lines(false, rules.as_bytes());
        let is_folder = path.ends_with('/');
        parsed
            .compile()
            .unwrap()
            .excludes(&RelPath::normalised(path.as_bytes()).unwrap(), is_folder)
    }

    #[test]
    fn rules_mean_what_they_do_in_rsync() {
        let cases = [
            ("*.tmp", "a/b.tmp", "a.tmp/b"),
            ("foo/bar", "x/foo/bar", "xfoo/bar"),
            ("/top", "top", "a/top"),
            ("build/", "a/build/", "a/build"),
            ("a*z", "d/abz", "a/z"),
            ("a**z", "d/a/b/z", "ba/z"),
            ("**/x", "x", "ax"),
            ("d/***", "d/", "d"),
            ("d/***", "e/d/f/g", "dd/f"),
            ("?", "a/b", "ab"),
            ("[[:digit:]x-z]", "y", "a"),
            ("[!a-]", "b", "-"),
            ("[]]", "]", "["),
            ("{a,b}", "{a,b}", "a"),
            (r"\**", "*x", "x"),
            (r"a\b", r"a\b", "ab"),
            ("+ keep.o\r\n; note\n#*\n*.o", "x.o", "keep.o"),
            ("a\n!\nb", "b", "a"),
        ];
        for (rules, excluded, kept) in cases {
            assert!(excludes(rules, excluded), "{rules} should exclude {excluded}");
            assert!(!excludes(rules, kept), "{rules} should keep {kept}");
        }
    }

    #[test]
    fn many_stars_stay_quick() {
        assert!(!excludes(&("*a".repeat(60) + "*b?"), &"a".repeat(250)));
    }
}
