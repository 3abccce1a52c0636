//! A module of `src/` uses only those above it.

use std::fs;
use std::path::{Path, PathBuf};

/// From the top. `fuzzing` drives the real code, so it comes last.
const LAYERS: [&str; 16] = [
    "edit", "sketch", "delta", "tree", "protocol", "store", "net", "sync", "update", "config",
    "server", "client", "watch", "daemon", "cli", "fuzzing",
];

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|ending| ending == "rs")).collect()
}

/// The first name of a path such as `a::b`, or of each path in a group such as `{a::b, c}`.
fn first_names(path: &str) -> Vec<&str> {
    fn name(text: &str) -> &str {
        text.trim_start().split(|letter: char| !letter.is_alphanumeric()).next().unwrap()
    }
    let Some(group) = path.strip_prefix('{') else { return vec![name(path)] };
    let (mut names, mut depth) = (vec![name(group)], 0);
    for (at, letter) in group.char_indices() {
        match letter {
            '{' => depth += 1,
            '}' if depth == 0 => break,
            '}' => depth -= 1,
            ',' if depth == 0 => names.push(name(&group[at + 1..])),
            _ => {}
        }
    }
    names
}

/// The modules below `layer` that `source` names. Its module is `depth` steps from the crate's root.
fn forbidden_imports(layer: &str, depth: usize, source: &str) -> Vec<String> {
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = Vec::from_iter(code).join("\n").replace(&"super::".repeat(depth), "crate::");
    let below = &LAYERS[LAYERS.iter().position(|known| *known == layer).expect(layer) + 1..];
    let used = code.split("crate::").skip(1).flat_map(first_names);
    used.filter(|name| below.contains(name)).map(String::from).collect()
}

#[test]
fn no_module_imports_one_below_it() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut faults = Vec::new();
    for file in rust_files(&src) {
        let module = file.strip_prefix(&src).unwrap().with_extension("");
        let names = module.iter().map(|name| name.to_str().unwrap());
        let names = Vec::from_iter(names.filter(|name| *name != "mod"));
        if !["lib", "bin"].contains(&names[0]) {
            let source = fs::read_to_string(&file).unwrap();
            let found = forbidden_imports(names[0], names.len(), &source);
            faults.extend(found.iter().map(|below| format!("{} uses {below}", module.display())));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn each_way_to_import_a_lower_module_is_found() {
    let source =
        "use crate::{tree::{cli, A}, net};\nuse super::super::sync::B;\ncrate::daemon::f();";
    assert_eq!(forbidden_imports("store", 2, source), ["net", "sync", "daemon"]);
}
