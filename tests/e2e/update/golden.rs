//! Stored update sketches must keep working, also where they are fitted to what today's search
//! finds in a copy.

use super::*;
use crate::transfer::golden::golden;

fn stored(lab: &Lab, name: &str, arguments: &str) -> std::path::PathBuf {
    golden(name, || {
        lab.run(&format!("sketch {arguments} -o made.sk")).ok();
        lab.read("made.sk")
    })
}

#[test]
fn a_file() {
    let (lab, old) = (Lab::new(), noise(30_000, 1));
    let moved = [&old[20_000..], &b"a new line, ".repeat(20), &old[..19_000]].concat();
    lab.write("new", scattered(&moved, 3));
    lab.write("old", old);
    lab.run(&format!("patch old {:?} -o out", stored(&lab, "update-1-file.sk", "new --for old")))
        .ok();
    assert!(lab.read("out") == lab.read("new"));
}

#[test]
fn a_folder() {
    let lab = Lab::new();
    (0..150).for_each(|file| lab.write(format!("old/{}/{file}", file % 3), noise(200, file)));
    sh(&lab, "cp -a old new; cd new; mv 1 one; mv 0/0 0/zero; rm 2/2; ln -s one link; mkdir empty");
    edit(&lab, "new/0/zero", 3);
    edit(&lab, "new/one/1", 2);
    sh(&lab, "chmod -R u=rwX,go=rX,a-s new; chmod 600 new/2/5");
    sh(&lab, "find new -exec touch -h -d @1700000000.5 {} +; touch -d @-1 new/2/8");
    lab.run(&format!("patch old {:?}", stored(&lab, "update-1-folder.sk", "new -k 8"))).ok();
    lab.assert_mirrored("new", "old");
}
