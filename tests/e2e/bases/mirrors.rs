//! Running mirrors find bases too, in every direction.

use super::*;
use crate::service::site::FLOWS;
use crate::transfer::scattered;

#[test]
fn rotations_copies_and_dated_files_cost_no_contents() {
    for (keys, from, _) in FLOWS {
        let lab = Lab::new();
        for (seed, how) in ROTATIONS.into_iter().enumerate() {
            write_logs(&lab, &format!("{from}/{how}"), how, seed as u64);
        }
        let _pair = lab.start_pair(keys);
        for how in ROTATIONS {
            let bytes = lab.cost(|| rotate(&lab, &format!("{from}/{how}"), how));
            assert!(bytes < 15_000, "{keys}, {from}, {how}: {bytes}");
        }
        let (old, new) =
            (format!("{from}/create/app.log.2"), format!("{from}/create/app.log.2.new"));
        for contents in [lab.read(&old), scattered(&lab.read(&old), 10)] {
            lab.write("draft", contents);
            let bytes = lab.cost(|| lab.rename("draft", &new));
            assert!(bytes < 4000, "{keys}, {from}: {bytes}");
            lab.cost(|| lab.remove(&new));
        }
    }
}

#[test]
fn a_rebuilt_program_is_patched_from_its_kept_version() {
    for (keys, from, _) in FLOWS {
        let lab = Lab::new();
        lab.write(format!("{from}/program"), program(0));
        let _pair = lab.start_pair(&format!("{keys}\neffort = 'max'"));
        lab.wait_for_quiet();
        lab.write("draft", program(48));
        let bytes = lab.cost(|| lab.rename("draft", &format!("{from}/program")));
        assert!(bytes < 12_000, "{keys}, {from}: {bytes}");
    }
}

#[test]
fn a_release_that_is_deleted_before_the_next_is_unpacked_is_still_its_basis() {
    let lab = Lab::new();
    let unpack = |name: &str, files: std::ops::Range<u64>| {
        files.for_each(|file| lab.write(format!("src/{name}/{file}"), noise(3000, file)));
    };
    unpack("v1", 0..200);
    lab.create(&["src/other"]);
    let _pair = lab.start_pair("delete = true");
    let bytes = lab.cost(|| {
        lab.remove("src/v1");
        for files in [0..100, 100..200] {
            std::thread::sleep(std::time::Duration::from_millis(400));
            unpack("v2", files);
        }
    });
    assert!(bytes < 20_000, "{bytes}");
}
