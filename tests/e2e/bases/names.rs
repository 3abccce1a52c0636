//! A file is built from the most similar one, whatever its name.

use super::*;
use crate::transfer::scattered;

const FLAGS: [&str; 2] = ["--delete", "--delete --remember"];

#[test]
fn copies_swaps_and_moves_over_another_file_cost_no_contents() {
    for flags in FLAGS {
        let lab = Lab::new();
        for (seed, (name, len)) in
            [("one", 300_000), ("two", 300_000), ("three", 250_000)].into_iter().enumerate()
        {
            lab.write(format!("src/{name}"), noise(len, seed as u64));
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        push(&lab, flags);
        let swap = |a: &str, b: &str| {
            [(a, "src/x"), (b, a), ("src/x", b)]
                .into_iter()
                .for_each(|(from, to)| lab.rename(from, to));
        };
        let steps: [(&dyn Fn(), &str, &str); 5] = [
            (&|| copy(&lab, "src/one", "src/old/one.bak"), "old/one.bak", "one"),
            (&|| swap("src/two", "src/three"), "two", "three"),
            (&|| swap("src/one", "src/three"), "one", "three"),
            (&|| lab.rename("src/one", "src/old/one.bak"), "old/one.bak", "one"),
            (&|| copy(&lab, "src/two", "src/three"), "three", "two"),
        ];
        for (step, path, from) in steps {
            step();
            let ran = push(&lab, flags);
            costs_under(&ran, 2500);
            assert_eq!(basis(&ran, path).as_deref(), Some(from), "{flags}");
        }
    }
}

#[test]
fn rotated_logs_cost_their_new_lines() {
    for (flags, how) in FLAGS.into_iter().flat_map(|flags| ROTATIONS.map(|how| (flags, how))) {
        let lab = Lab::new();
        write_logs(&lab, "src", how, 1);
        push(&lab, flags);
        rotate(&lab, "src", how);
        costs_under(&push(&lab, flags), 4000);
    }
}

#[test]
fn a_long_chain_of_rotated_files_outlasts_the_receivers_batches() {
    let lab = Lab::new();
    (0..150)
        .for_each(|age| lab.write(format!("src/log.{age:03}"), noise(70_000 + age, age as u64)));
    push(&lab, "--delete");
    (0..150).rev().for_each(|age| {
        lab.rename(&format!("src/log.{age:03}"), &format!("src/log.{:03}", age + 1))
    });
    lab.write("src/log.000", "started");
    costs_under(&push(&lab, "--delete"), 20_000);
}

#[test]
fn a_dated_file_is_built_from_the_last_even_if_only_the_mirror_has_that() {
    for (flags, is_pruned) in [("", false), ("", true), ("--remember", false), ("--remember", true)]
    {
        let (lab, old) = (Lab::new(), noise(200_000, 1));
        lab.write("src/report-20.json", &old);
        (2..40).for_each(|seed| {
            lab.write(format!("src/{seed}.other"), noise(190_000 + 500 * seed, seed as u64))
        });
        push(&lab, flags);
        if is_pruned {
            (2..5).for_each(|seed| lab.remove(&format!("src/{seed}.other")));
            lab.remove("src/report-20.json");
            push(&lab, flags);
        }
        lab.write("src/report-21.json", [&noise(1000, 99), &scattered(&old, 20)[..]].concat());
        let ran = push(&lab, flags);
        costs_under(&ran, 8000);
        assert_eq!(basis(&ran, "report-21.json").as_deref(), Some("report-20.json"));
        assert!(lab.read("dst/report-21.json") == lab.read("src/report-21.json"));
    }
}

#[test]
fn one_file_that_is_pushed_alone_is_built_from_its_neighbour() {
    let (lab, old) = (Lab::new(), noise(200_000, 1));
    lab.write("dst/disk-1.img", &old);
    lab.write("disk-2.img", scattered(&old, 5));
    let ran = lab.run("push -v disk-2.img dst/").ok();
    assert!(
        ran.stdout.contains("disk-2.img (edits, distance 5) from disk-1.img"),
        "{}",
        ran.stdout
    );
    assert!(lab.read("dst/disk-2.img") == lab.read("disk-2.img"));
}

#[test]
fn a_file_that_occurs_twice_in_a_pass_is_sent_once() {
    for flags in FLAGS {
        let lab = Lab::new();
        ["a", "b/a", "c"]
            .iter()
            .for_each(|name| lab.write(format!("src/{name}"), noise(9_000_000, 1)));
        let ran = push(&lab, flags);
        costs_under(&ran, 9_100_000);
        assert_eq!(basis(&ran, "c").as_deref(), Some("a"));
    }
}

#[test]
fn a_release_under_a_new_name_costs_about_what_it_does_in_place() {
    let release = |lab: &Lab, folder: &str, is_new: bool| {
        for file in 0..600 {
            let old = noise(700 + 7 * file, file as u64);
            let edits = if is_new && file % 15 == 0 { 1 + file / 15 % 4 } else { 0 };
            let path = format!("src/{folder}/part{}/mod{}.py", file / 20, file % 20);
            if edits > 0 || !lab.path(&path).exists() {
                lab.write(path, scattered(&old, edits));
            }
        }
    };
    let cost = |flags: &str, name: &str, keeps_old: bool| {
        let lab = Lab::new();
        release(&lab, "app-1.9", false);
        (0..300).for_each(|file| {
            lab.write(
                format!("src/other/{}/mod{}.py", file / 20, file % 20),
                noise(3000, 1000 + file),
            )
        });
        push(&lab, flags);
        release(&lab, name, true);
        if !keeps_old {
            lab.remove("src/app-1.9");
        }
        push(&lab, flags).wire_bytes()
    };
    let in_place = cost("--delete", "app-1.9", true);
    for (flags, keeps_old) in FLAGS.into_iter().flat_map(|flags| [(flags, true), (flags, false)]) {
        let bytes = cost(flags, "app-1.10", keeps_old);
        assert!(bytes <= 2 * in_place, "{flags}, {keeps_old}: {bytes} against {in_place}");
    }
}

#[test]
fn a_pull_and_a_dry_run_name_the_basis() {
    let lab = Lab::new();
    let _server = lab.serve();
    lab.write("share/one", noise(200_000, 1));
    lab.run("pull server:data/ here").ok();
    copy(&lab, "share/one", "share/two");
    for flags in ["-n", ""] {
        let ran = lab.run(&format!("pull --json {flags} server:data/ here")).ok();
        costs_under(&ran, 6000);
        assert_eq!(basis(&ran, "two").as_deref(), Some("one"));
    }
    lab.assert_mirrored("share", "here");
}

#[test]
fn a_basis_that_has_rotted_or_gone_costs_only_bytes() {
    for (flags, is_gone) in
        [("--delete", false), ("--delete --remember", false), ("--delete --remember", true)]
    {
        let (lab, old) = (Lab::new(), text(200_000, 1));
        lab.write("src/one", &old);
        push(&lab, flags);
        let time = lab.path("dst/one").metadata().unwrap().modified().unwrap();
        lab.write("dst/one", text(200_000, 2));
        fs::File::open(lab.path("dst/one")).unwrap().set_modified(time).unwrap();
        if is_gone {
            lab.remove("dst/one");
        }
        lab.write("src/copy", &old);
        lab.write("src/edited", scattered(&old, 30));
        lab.write("src/fresh", readings(1, 100));
        lab.run(&format!("push --effort max {flags} src/ dst")).ok();
        for name in ["copy", "edited", "fresh"] {
            assert!(lab.read(format!("dst/{name}")) == lab.read(format!("src/{name}")), "{name}");
        }
    }
}

#[test]
fn one_wrong_guess_does_not_cost_the_other_copies() {
    let lab = Lab::new();
    (0..6).for_each(|file| lab.write(format!("src/{file}"), noise(600_000 + file, file as u64)));
    push(&lab, "");
    let time = lab.path("dst/3").metadata().unwrap().modified().unwrap();
    lab.write("dst/3", noise(600_003, 9));
    fs::File::open(lab.path("dst/3")).unwrap().set_modified(time).unwrap();
    (0..6).for_each(|file| copy(&lab, &format!("src/{file}"), &format!("src/{file}.bak")));
    costs_under(&push(&lab, ""), 700_000);
    assert!(lab.read("dst/3.bak") == lab.read("src/3"));
}
