//! Kept versions: patches for files that change throughout, and only for those.

use rusqlite::Connection;

use super::*;
use crate::transfer::scattered;

const FLAGS: &str = "--delete --remember";

fn index(lab: &Lab) -> Connection {
    Connection::open(lab.path("client/state/index-1.sqlite")).unwrap()
}

fn copies(lab: &Lab) -> u32 {
    index(lab).query_one("SELECT count(*) FROM kept", [], |row| row.get(0)).unwrap()
}

#[test]
fn a_rebuilt_file_costs_a_small_patch_under_its_own_name_or_a_new_one() {
    let lab = Lab::new();
    lab.write("src/app.1a2b.so", program(0));
    push(&lab, FLAGS);
    lab.write("src/app.1a2b.so", program(32));
    costs_under(&push(&lab, FLAGS), 6000);
    lab.remove("src/app.1a2b.so");
    lab.write("src/app.9f8e.so", program(80));
    let ran = push(&lab, FLAGS);
    costs_under(&ran, 6000);
    assert_eq!((basis(&ran, "app.9f8e.so").as_deref(), copies(&lab)), (Some("app.1a2b.so"), 1));
}

#[test]
fn a_sender_learns_which_files_need_a_copy() {
    let lab = Lab::new();
    lab.write("src/log", text(300_000, 1));
    lab.write("src/photo", noise(300_000, 2));
    lab.write("src/program", program(0));
    push(&lab, FLAGS);
    assert_eq!(copies(&lab), 2, "none of what does not compress");
    lab.append("src/log", "one more line\n");
    push(&lab, FLAGS);
    assert_eq!(copies(&lab), 1, "none of a log");
    for edits in 1..=2 {
        lab.write("src/program", scattered(&program(0), edits));
        push(&lab, FLAGS);
    }
    assert_eq!(copies(&lab), 0, "none of a file whose sketch is enough");
    lab.write("src/program", program(16));
    assert!(push(&lab, FLAGS).wire_bytes() > 50_000);
    lab.write("src/program", program(64));
    costs_under(&push(&lab, FLAGS), 6000);
}

#[test]
fn copies_stay_under_the_cap_and_a_proven_one_takes_the_room() {
    let (lab, flags) = (Lab::new(), "--delete --remember --state-cap 1M");
    (0..20).for_each(|file| lab.write(format!("src/{file}"), text(150_000, file)));
    push(&lab, flags);
    assert!((1..20).contains(&copies(&lab)));
    for shift in [0, 16] {
        lab.write("src/program", program(shift));
        push(&lab, flags);
    }
    lab.write("src/program", program(48));
    costs_under(&push(&lab, flags), 6000);
    let state = fs::read_dir(lab.path("client/state"))
        .unwrap()
        .map(|file| file.unwrap().metadata().unwrap().len());
    assert!(state.sum::<u64>() <= 1 << 20);
}

#[test]
fn a_damaged_or_outdated_copy_costs_only_bytes() {
    let lab = Lab::new();
    let damage = "UPDATE kept SET bytes = CAST(substr(bytes, 1, 5000) || zeroblob(9) || substr(bytes, 5010) AS BLOB)";
    let mishaps: [&dyn Fn(); 3] = [
        &|| assert_eq!(index(&lab).execute(damage, []), Ok(1)),
        &|| lab.write("dst/program", program(7)),
        &|| lab.remove("dst/program"),
    ];
    lab.write("src/program", program(0));
    push(&lab, FLAGS);
    for (mishap, shift) in mishaps.iter().zip([16, 32, 48]) {
        mishap();
        lab.write("src/program", program(shift));
        push(&lab, FLAGS);
    }
}
