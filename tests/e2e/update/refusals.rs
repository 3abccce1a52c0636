//! Sketches that must not be applied, or not silently.

use super::*;

#[test]
fn beyond_k_nothing_changes() {
    let lab = twins();
    edit(&lab, "new/0/file0", 5);
    edit(&lab, "new/1/file1", 4);
    sh(&lab, "mv new/2/file2 new/moved");
    lab.run("sketch new -k 8 -o new.sk").ok();
    run_without_effect(&lab, "old", "patch old new.sk").fails(5, "LARGE");
    update_copy(&lab, "-k 9");
}

#[test]
fn a_sketch_for_another_folder_deletes_nothing() {
    let lab = twins();
    (0..400).for_each(|file| lab.write(format!("many/{file}"), noise(50, file)));
    sh(&lab, "mkdir empty tiny; echo hi >tiny/note; mkdir shared; cp -a old/0 shared");
    for other in ["many -k 4", "tiny -k 16000", "empty -k 100", "shared -k 100", "tiny --for empty"]
    {
        lab.run(&format!("sketch {other} -o other.sk")).ok();
        let ran = run_without_effect(&lab, "old", "patch old other.sk");
        ran.fails(5, "for another folder");
    }
    lab.run("sketch tiny --for old -o meant.sk").ok();
    lab.run("patch old meant.sk").ok();
    lab.assert_mirrored("tiny", "old");
}

#[test]
fn a_file_that_no_given_copy_had_is_not_deleted() {
    let lab = twins();
    edit(&lab, "new/0/file0", 5);
    lab.run("sketch new --for old -o new.sk").ok();
    lab.write("old/1/thesis", "the only copy");
    run_without_effect(&lab, "old", "patch old new.sk").fails(5, "1/thesis");
}

#[test]
fn an_old_sketch_rolls_back_with_a_warning() {
    let lab = twins();
    sh(&lab, "touch -d 2020-01-01 old/0/file0");
    lab.run("sketch old -k 8 -o old.sk").ok();
    edit(&lab, "new/0/file0", 5);
    assert!(lab.run("patch new old.sk").ok().stderr.contains("older than 1 of the files"));
    lab.assert_mirrored("old", "new");
}

#[test]
fn damage_is_named_and_changes_nothing() {
    let lab = twins();
    edit(&lab, "new/0/file0", 5);
    lab.run("sketch new -k 8 -o new.sk").ok();
    let good = lab.read("new.sk");
    let flipped = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    for (bytes, cause) in [
        (good[..good.len() - 1].to_vec(), "cut short"),
        (good[..9].to_vec(), "cut short"),
        ([&good[..], b"\n"].concat(), "damaged"),
        (flipped(good.len() / 2), "damaged"),
        (flipped(8), "version 3"),
        (Vec::new(), "not the sketch of a folder"),
    ] {
        lab.write("bad.sk", bytes);
        run_without_effect(&lab, "old", "patch old bad.sk").fails(2, cause);
    }
}
