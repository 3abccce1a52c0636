//! One random command line, with the trees and files that it is about.

use std::path::{Path, PathBuf};

use super::dice::Dice;
use super::trees::{Kind, NAMES, Tree};

pub struct Case {
    pub sources: Tree,
    /// `dest`, if it exists beforehand.
    pub dest: Tree,
    /// Rule files and lists, by name.
    pub files: Vec<(String, String)>,
    /// As typed in a folder beside the sources.
    pub arguments: Vec<String>,
}

impl Case {
    pub fn new(seed: u64) -> Self {
        let dice = &mut Dice::new(seed);
        let (sources, dest, files, arguments) = Default::default();
        let mut case = Self { sources, dest, files, arguments };
        case.sources.grow(dice, "src".as_ref(), 3);
        case.sources.grow(dice, "other".as_ref(), 1);
        case.sources.link(dice);
        case.choose_flags(dice);
        case.choose_rules(dice);
        case.choose_paths(dice);
        case
    }

    pub fn has(&self, flag: &str) -> bool {
        self.arguments.iter().any(|given| given.split('=').next() == Some(flag))
    }

    fn choose_flags(&mut self, dice: &mut Dice) {
        let odds = [
            ("-a", 2),
            ("-o", 8),
            ("-g", 8),
            ("-D", 4),
            ("-H", 3),
            ("-X", 3),
            ("-A", 3),
            ("-S", 4),
            ("-L", 8),
            ("-u", 6),
            ("-c", 4),
            ("-W", 8),
            ("-x", 8),
            ("-z", 8),
            ("-n", 20),
            ("--numeric-ids", 8),
            ("--delete", 2),
            ("--delete-excluded", 6),
            ("--backup-dir=../backup", 5),
        ];
        let chosen = odds.into_iter().filter(|flag| dice.one_in(flag.1));
        self.arguments.extend(chosen.map(|flag| flag.0.into()));
    }

    fn choose_rules(&mut self, dice: &mut Dice) {
        for number in 0..dice.pick(&[0, 0, 1, 2, 3, 5]) {
            let option = dice.pick(&["--exclude", "--exclude", "--include"]);
            if dice.one_in(4) {
                let line =
                    |_| dice.pick(&["", "", "+ ", "- ", "#", ";"]).to_owned() + &pattern(dice);
                let lines = Vec::from_iter((0..3).map(line));
                self.files.push((format!("rules{number}"), lines.join("\n")));
                self.arguments.push(format!("{option}-from=../rules{number}"));
            } else {
                self.arguments.push(format!("{option}={}", pattern(dice)));
            }
        }
    }

    /// Some path in `src`, and how a user may end it.
    fn inner_path(&self, dice: &mut Dice) -> (PathBuf, &'static str) {
        let paths =
            Vec::from_iter(self.sources.0.iter().filter(|(path, _)| path.starts_with("src")));
        let (path, node) = dice.pick(&paths[1..]);
        let ending = if node.kind == Kind::Folder { dice.pick(&["", "/", "/."]) } else { "" };
        (path.strip_prefix("src").unwrap().into(), ending)
    }

    /// Paths for `-R` or a list. Rules meet them otherwise than in rsync if one lies within
    /// another or ends in a dot.
    fn kept_paths(&self, dice: &mut Dice, count: usize) -> Vec<String> {
        let has_rules =
            self.arguments.iter().any(|given| given.contains("clude=")) || !self.files.is_empty();
        let mut chosen: Vec<(PathBuf, &str)> = Vec::new();
        for _ in 0..count {
            let (path, ending) = self.inner_path(dice);
            let nests = |other: &PathBuf| other.starts_with(&path) || path.starts_with(other);
            if !has_rules {
                chosen.push((path, ending));
            } else if !chosen.iter().any(|other| nests(&other.0)) {
                chosen.push((path, ending.trim_end_matches('.')));
            }
        }
        chosen.iter().map(|(path, ending)| format!("{}{ending}", path.display())).collect()
    }

    fn choose_paths(&mut self, dice: &mut Dice) {
        // Each source, and where in `dest` it arrives.
        let mut arrivals: Vec<(PathBuf, PathBuf)> = Vec::new();
        let (src, count) = (Path::new("src"), dice.pick(&[1, 1, 2, 3]));
        match dice.below(6) {
            0 => {
                let list = self.kept_paths(dice, count + 2).join("\n");
                self.files.push(("list".into(), list));
                self.arguments.extend(["--files-from=../list".into(), "../src".into()]);
                arrivals.push((src.into(), "".into()));
            }
            1 => {
                self.arguments.push("-R".into());
                let (start, kept) = dice.pick(&[(".././src/", "src"), ("../src/./", "")]);
                let paths = self.kept_paths(dice, count);
                self.arguments.extend(paths.iter().map(|path| format!("{start}{path}")));
                arrivals.push((src.into(), kept.into()));
            }
            _ => {
                for _ in 0..count {
                    let (path, ending) = match dice.below(5) {
                        0 => ("other".into(), dice.pick(&["", "/"])),
                        1 => {
                            let (path, ending) = self.inner_path(dice);
                            (src.join(path), ending)
                        }
                        _ => (src.into(), dice.pick(&["", "/", "/", "/."])),
                    };
                    let name = path.file_name().filter(|_| ending.is_empty()).unwrap_or_default();
                    // Which of two sources for one name wins is not defined in rsync.
                    let brought = |(from, to): &(PathBuf, PathBuf)| {
                        let within =
                            self.sources.0.keys().filter_map(|p| p.strip_prefix(from).ok());
                        Vec::from_iter(
                            within.filter_map(|p| Some(to.join(p).iter().next()?.to_owned())),
                        )
                    };
                    let arrival = (path.clone(), name.into());
                    let own = brought(&arrival);
                    if !arrivals.iter().flat_map(brought).any(|taken| own.contains(&taken)) {
                        self.arguments.push(format!("../{}{ending}", path.display()));
                        arrivals.push(arrival);
                    }
                }
            }
        }
        self.arguments.push(dice.pick(&["dest", "dest/"]).into());
        if !dice.one_in(8) {
            self.dest.make_way(dice, "dest".as_ref());
            for (from, to) in arrivals {
                self.dest.copy_badly(dice, &self.sources, &from, &Path::new("dest").join(to));
            }
        }
    }
}

fn pattern(dice: &mut Dice) -> String {
    const WILD: [&str; 14] = [
        "*",
        "**",
        "*.tmp",
        "*.[ot]*",
        "?",
        "a*",
        "*b",
        "[a-b]",
        "[!a]",
        "[[:digit:]]",
        r"\[a\]*",
        "a**",
        "{a,b}",
        "src",
    ];
    let name = |dice: &mut Dice| if dice.one_in(2) { dice.pick(&NAMES) } else { dice.pick(&WILD) };
    let names = Vec::from_iter((0..dice.pick(&[1, 1, 1, 2, 2, 3])).map(|_| name(dice)));
    let (start, end) =
        (dice.pick(&["", "", "", "/", "**/"]), dice.pick(&["", "", "", "/", "/***"]));
    format!("{start}{}{end}", names.join("/"))
}
