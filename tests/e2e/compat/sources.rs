//! Naming what is sent: paths, lists and rule files.

use super::tools::{sh, site};

#[test]
fn a_single_file_takes_the_name_of_dest_unless_that_is_a_folder() {
    let lab = site();
    for dest in ["renamed", "made/", "src/sub", "--mkpath x/y/z", "--mkpath p/q/"] {
        lab.run(&format!("push src/one {dest}")).ok();
    }
    for path in ["renamed", "made/one", "src/sub/one", "x/y/z", "p/q/one"] {
        assert_eq!(lab.read(path), b"one\n");
    }
    sh(&lab, r#"cd src; "$EDSYNC" push ../all; mkdir ../here; cd ../here; "$EDSYNC" pull ../all/"#);
    lab.assert_mirrored("src", "here");
}

#[test]
fn lists_and_rules_are_read_as_editors_save_them() {
    let lab = site();
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    lab.write("list", utf16("\u{feff}one\r\n\r\n# a comment\r\nsub/two"));
    lab.write("rules", "\u{feff}two\r\n");
    lab.run("push --files-from list --exclude-from rules src dest").ok();
    assert_eq!(sh(&lab, "find dest -type f"), "dest/one\n");
    sh(&lab, r#"echo sub/two | "$EDSYNC" push --files-from - src piped"#);
    assert_eq!(sh(&lab, "find piped -type f"), "piped/sub/two\n");
}

#[test]
fn a_rule_that_an_editor_may_have_spoilt_gets_a_warning() {
    let lab = site();
    lab.write("rules", b"one \n  \ncaf\xe9\n");
    let warned = lab.run("push --exclude-from rules src/ dest").ok().stderr;
    assert!(
        warned.contains(r#""one " ends in a space"#) && warned.contains("not UTF-8"),
        "{warned}"
    );
    assert_eq!(lab.run("push -q --exclude-from rules src/ dest").ok().stderr, warned);
    lab.assert_mirrored("src", "dest");
}

#[test]
fn a_remembered_list_may_change_and_its_paths_may_go() {
    let lab = site();
    let push = || lab.run("push --remember --delete --files-from list src dest");
    for list in ["one\nsub/two", "one", "one\nsub/two"] {
        lab.write("list", list);
        push().ok();
    }
    sh(&lab, "rm -r src/sub");
    push().fails(23, "src/sub/two");
    assert_eq!(lab.read("dest/sub/two"), b"two\n");
}

#[test]
fn an_excluded_source_is_not_deleted_and_an_excluded_folder_does_not_bar_the_way() {
    let lab = site();
    lab.write("dest/one", "earlier");
    lab.run("push -R --delete-excluded --exclude one --exclude sub src/./one src/./sub/two dest")
        .ok();
    assert_eq!(sh(&lab, "cat dest/one dest/sub/two"), "earliertwo\n");
}

#[test]
fn a_slash_after_a_symlink_means_the_folder() {
    let lab = site();
    sh(&lab, "ln -s src link");
    for (arguments, folder) in
        [("link/ a", "a"), ("-R link/ b", "b/link"), ("-R link/. c", "c/link")]
    {
        lab.run(&format!("push {arguments}")).ok();
        lab.assert_mirrored("src", folder);
        assert!(!lab.path(folder).is_symlink());
    }
    lab.run("push -R link d").ok();
    assert!(lab.path("d/link").is_symlink());
}
