use super::Decision::{SetAside, Take};
use super::Side::{Local, Remote};
use super::*;

type Decisions = &'static [(&'static str, Decision)];

/// Words like `a=1` for a file with contents 1, `a=1!` for the same with another mode, and `d/`.
fn listing(words: &str) -> Vec<Entry> {
    let entry = |word: &str| {
        let (path, version) = word.trim_end_matches('!').split_once('=').unwrap_or((word, "0"));
        let mut entry = Entry::example(path, version.parse().unwrap());
        entry.attrs.mode = word.ends_with('!').into();
        entry
    };
    words.split_whitespace().map(entry).collect()
}

#[test]
fn the_table_of_rules() {
    #[rustfmt::skip]
    let cases: &[(&str, &str, &str, &str, Decisions)] = &[
        // name                             agreed      local       remote
        ("nothing changed",                 "a=1",      "a=1",      "a=1",      &[]),
        ("edited here",                     "a=1",      "a=2",      "a=1",      &[("a", Take(Local))]),
        ("edited there",                    "a=1",      "a=1",      "a=2",      &[("a", Take(Remote))]),
        ("created here",                    "",         "a=1",      "",         &[("a", Take(Local))]),
        ("deleted there",                   "a=1",      "a=1",      "",         &[("a", Take(Remote))]),
        ("deleted on both",                 "a=1",      "",         "",         &[]),
        ("the same edit",                   "a=1",      "a=2",      "a=2",      &[]),
        ("the same edit, modes differ",     "a=1",      "a=2!",     "a=2",      &[("a", Take(Remote))]),
        ("two edits",                       "a=1",      "a=2",      "a=3",      &[("a", SetAside(Local))]),
        ("two creations",                   "",         "a=2",      "a=3",      &[("a", SetAside(Local))]),
        ("edit against mode",               "a=1",      "a=2",      "a=1!",     &[("a", Take(Local))]),
        ("edit against deletion",           "a=1",      "",         "a=2",      &[("a", Take(Remote))]),
        ("file against folder",             "",         "a/",       "a=1",      &[("a", SetAside(Remote))]),
        ("file becomes folder",             "a=1",      "a/",       "a=1",      &[("a", Take(Local))]),
        ("lost state deletes nothing",      "",         "a=1",      "b=1",      &[("a", Take(Local)), ("b", Take(Remote))]),
        ("folder deleted",                  "d/ d/a=1", "",         "d/ d/a=1", &[("d", Take(Local)), ("d/a", Take(Local))]),
        ("edit in a deleted folder",        "d/ d/a=1", "",         "d/ d/a=2", &[("d", Take(Remote)), ("d/a", Take(Remote))]),
        ("edit in a folder that is a file", "d/ d/a=1", "d=5",      "d/ d/a=2", &[("d", SetAside(Local)), ("d/a", Take(Remote))]),
    ];
    for (name, agreed, local, remote, expected) in cases {
        let [agreed, local, remote] = [agreed, local, remote].map(|words| listing(words));
        let claims = differences(&local, &remote).map(|path| {
            let claim = |side| Claim::guess(find(&agreed, path), find(side, path));
            (path.clone(), [claim(&local), claim(&remote)])
        });
        let decisions = decide(&claims.collect(), &local, &remote);
        let found: Vec<_> =
            decisions.iter().map(|(path, what)| (path.to_string(), *what)).collect();
        let expected: Vec<_> =
            expected.iter().map(|(path, what)| (path.to_string(), *what)).collect();
        assert_eq!(found, expected, "{name}");
    }
}

#[test]
fn conflict_names_keep_the_extension_and_fit() {
    let name = |path: &str| conflict_name(&Entry::example(path, 1), |_| false);
    assert_eq!(name("d/notes.txt").to_string(), "d/notes.conflict-00000000.txt");
    assert_eq!(name(".profile").to_string(), ".profile.conflict-00000000");
    let long = name(&("é".repeat(125) + ".csv"));
    assert!(long.bytes().len() <= 255 && long.bytes().ends_with(b".csv") && is_conflict(&long));
    assert!(str::from_utf8(long.bytes()).is_ok());
    let first = name("a");
    assert_ne!(conflict_name(&Entry::example("a", 1), |path| *path == first), first);
}

#[test]
fn an_entry_beats_a_deletion_when_each_has_replaced_the_other() {
    let version = |run| Version { author: Author { folder: [run; 3], run: [run; 4] }, number: 2 };
    let (entry, [edit, deletion]) = (Entry::example("log", 1), [1, 2].map(version));
    let edited = Claim { lineage: vec![edit, deletion].into(), ..Claim::default() };
    let lineage = vec![deletion, edit].into();
    let deleted = Claim { lineage, change: Change::Contents, ancestor: Some(fingerprint(&entry)) };
    assert_eq!(newer(&[edited, deleted], [Some(&entry), None]), Some(Side::Local));
}

#[test]
fn a_file_is_outdated_by_a_child_that_a_later_run_of_its_folder_made() {
    let version = |folder: u8, run: u8, number| Version {
        author: Author { folder: [folder; 3], run: [run; 4] },
        number,
    };
    let claim =
        |versions: &[Version]| Claim { lineage: versions.to_vec().into(), ..Claim::default() };
    let (folder, file) = (version(1, 1, 12), version(1, 1, 14));
    let (local, remote) = (listing("d/ d/a=2"), listing("d=1"));
    for (child, expected) in [(version(1, 2, 2), Take(Local)), (version(2, 1, 2), SetAside(Remote))]
    {
        let claims = Claims::from([
            (local[0].path.clone(), [claim(&[folder]), claim(&[file])]),
            (local[1].path.clone(), [claim(&[child, file]), claim(&[file])]),
        ]);
        assert_eq!(decide(&claims, &local, &remote)[&local[0].path], expected);
    }
}
