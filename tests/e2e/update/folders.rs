//! What a folder's sketch carries, and what that costs.

use super::*;

#[test]
fn six_kilobytes_update_four_versions_of_a_700_kb_tree() {
    let lab = Lab::new();
    for file in 0..200 {
        lab.write(format!("v0/{}/file{file}", file % 10), noise(3500, file));
    }
    for version in 1..=4 {
        sh(&lab, &format!("cp -a v{} v{version}", version - 1));
        edit(&lab, &format!("v{version}/{version}/file{version}"), 5);
    }
    for flags in ["--for v0 v1 v2 v3", "--for v0", "-k 32"] {
        lab.run(&format!("sketch v4 {flags} -o v4.sk")).ok();
        assert!(lab.read("v4.sk").len() < 5000, "{flags}: {}", lab.read("v4.sk").len());
        for copy in ["-a v0", "-r v1", "-a v2", "-r v3"] {
            sh(&lab, &format!("rm -rf copy; cp {copy} copy"));
            assert_eq!(lab.run("patch copy v4.sk").ok().stderr, "");
            lab.assert_mirrored("v4", "copy");
        }
    }
}

#[test]
fn every_kind_of_change_arrives() {
    let lab = twins();
    sh(
        &lab,
        r#"cd old; mkdir -p to-file/deep gone; echo a >to-file/deep/a; echo b >to-folder
           ln -s 0 to-real; ln -s 0 link; ln 1/file1 twin; cp -a 1/file1 ../new/twin
           cd ../new; mkdir -p to-folder/deep empty to-real; echo a >to-file; : >to-folder/deep/nil
           echo c >to-real/file0; ln -s /nowhere link; echo d >$'caf\xe9\n'; mv 2/file2 0/moved
           mv 0/file3 swap; mv 0/file6 0/file3; mv swap 0/file6; rm 0/file9; cp 1/file4 1/again
           chmod 600 1/file1; chmod 4755 1/file7; chmod 700 2 .; touch -d 1960-01-01 2/file5"#,
    );
    edit(&lab, "new/0/moved", 3);
    for flags in ["-k 40", "--for old"] {
        assert!(update_copy(&lab, flags) < 4000);
        assert_eq!(sh(&lab, "stat -c '%a %y' copy"), sh(&lab, "stat -c '%a %y' new"));
        let again = run_without_effect(&lab, "copy", "patch copy new.sk").ok();
        assert_eq!(again.stdout, "up to date\n");
    }
}

#[test]
fn removing_or_renaming_much_costs_little() {
    let lab = Lab::new();
    for file in 0..300 {
        lab.write(format!("old/photos/{}/{file}", file % 7), noise(500, file));
    }
    [1, 2].iter().for_each(|&n| lab.write(format!("old/large{n}"), noise(2 << 20, 1000 + n)));
    sh(&lab, "find old -exec touch -d 2020-01-01 {} +; cp -a old new; cd new; mkdir archive");
    sh(&lab, "cd new; mv photos archive/2020; mv large1 renamed; rm large2");
    for flags in ["-k 1", "--for old"] {
        assert!(update_copy(&lab, flags) < 1800, "{flags}: {}", lab.read("new.sk").len());
    }
    let inode = sh(&lab, "stat -c %i old/large1");
    lab.run("patch old new.sk").ok();
    assert_eq!(sh(&lab, "stat -c %i old/renamed"), inode);
}

#[test]
fn a_new_file_costs_about_its_compressed_size() {
    let lab = twins();
    lab.write("new/1/added", noise(40_000, 99).repeat(5));
    edit(&lab, "new/0/file0", 4);
    assert!(update_copy(&lab, "--for old") < 42_000);
    sh(&lab, "mkdir empty");
    lab.run("sketch new --for empty -o all.sk").ok();
    lab.run("patch empty all.sk").ok();
    lab.assert_mirrored("new", "empty");
}

#[test]
fn many_times_are_corrected_and_a_copy_without_them_still_gets_the_contents() {
    let lab = Lab::new();
    for (file, random) in noise(4 * 900, 1).as_chunks().0.iter().enumerate() {
        lab.write(format!("old/{file}"), noise(100, file as u64));
        let time = std::time::Duration::from_millis(u32::from_le_bytes(*random).into());
        let file = std::fs::File::open(lab.path(format!("old/{file}"))).unwrap();
        file.set_modified(std::time::UNIX_EPOCH + time).unwrap();
    }
    sh(&lab, "cp -a old new; cp -r old fresh");
    edit(&lab, "new/7", 2);
    assert!(update_copy(&lab, "-k 4") < 3000);
    assert!(lab.run("patch fresh new.sk").ok().stderr.contains("times"));
    sh(&lab, "diff -r new fresh");
    lab.run("sketch new --for fresh -o new.sk").ok();
    lab.run("patch fresh new.sk").ok();
    lab.assert_mirrored("new", "fresh");
}

#[test]
fn a_dry_run_lists_what_the_real_run_does() {
    let lab = twins();
    sh(&lab, "cd new; rm 0/file0; echo hi >added");
    edit(&lab, "new/1/file1", 2);
    lab.run("sketch new -k 8 -o new.sk").ok();
    let paths = "creating added\nupdating 1/file1\n";
    let rest = "deleting 0/file0\n1 created, 1 updated, 1 deleted; distance 5";
    let dry = run_without_effect(&lab, "old", "patch -n old new.sk").ok();
    assert_eq!(dry.stdout, format!("{paths}{rest} (dry run)\n"));
    let piped = sh(&lab, r#"cp -a old copy; "$EDSYNC" patch -v copy - <new.sk"#);
    assert_eq!(piped, format!("{paths}{rest}\n"));
    assert_eq!(lab.run("patch old new.sk").ok().stdout, format!("{rest}\n"));
}

#[test]
fn the_sketch_itself_and_special_files_are_left_out_and_left_alone() {
    let lab = twins();
    edit(&lab, "new/0/file0", 2);
    sh(&lab, "mkfifo new/pipe; mkdir old/inbox old/run; mkfifo old/run/pipe");
    for _ in 0..2 {
        assert!(lab.run("sketch new -k 2 -o new/x.sk").ok().stderr.contains("skipping new/pipe"));
    }
    sh(&lab, "mv new/x.sk old/inbox; rm new/pipe");
    lab.run("patch old old/inbox/x.sk").ok();
    sh(&lab, "rm old/inbox/x.sk old/run/pipe; rmdir old/inbox old/run; diff -r old new");
}
