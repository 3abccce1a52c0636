//! Changes that inotify does not report in the watched folder: through a map, or behind a link.

use std::io::Write;
use std::process::Stdio;

use super::flow::Flow;
use crate::compat::tools::{has, sh};
use crate::service::site::Site;
use crate::support::{Lab, Process, wait_for};

/// Writes `entry` through a map at each offset that it reads, and ends with its input.
const MAPPED_WRITER: &str = "
import mmap, sys
with open(sys.argv[1], 'r+b') as file, mmap.mmap(file.fileno(), 0) as mapped:
    print('mapped', flush=True)
    for offset in map(int, sys.stdin):
        mapped[offset : offset + 5] = b'entry'
        print('wrote at', offset, flush=True)
";

struct MappedWriter(Process);

impl MappedWriter {
    fn open(lab: &Lab, path: &str) -> Self {
        let mut command = lab.command("client", "python3");
        command.args(["-c", MAPPED_WRITER, path]).stdin(Stdio::piped());
        let process = lab.spawn(command, "writer.log");
        wait_for("the map", || process.log().contains("mapped\n"));
        Self(process)
    }

    fn write_at(&mut self, offset: usize) {
        writeln!(self.0.child.stdin.as_ref().unwrap(), "{offset}").unwrap();
        wait_for("the write", || self.0.log().contains(&format!("wrote at {offset}\n")));
    }

    fn close(mut self) {
        assert!(self.0.child.wait().unwrap().success());
    }
}

fn lab_with_journal(flow: Flow) -> Option<Lab> {
    let lab = has(&["python3"]).then(Lab::new)?;
    lab.write(flow.source("journal"), [0; 20_000]);
    Some(lab)
}

test_flows!(a_write_through_a_map_goes_out_when_it_is_closed);
fn a_write_through_a_map_goes_out_when_it_is_closed(flow: Flow) {
    let Some(lab) = lab_with_journal(flow) else { return };
    let _daemons = lab.start_pair(flow.keys);
    let mut writer = MappedWriter::open(&lab, &flow.source("journal"));
    writer.write_at(5000);
    writer.close();
    flow.wait_for_arrival(&lab, "journal");
}

test_flows!(a_write_through_a_map_that_stays_open_goes_out: send, two_way_in);
fn a_write_through_a_map_that_stays_open_goes_out(flow: Flow) {
    let Some(lab) = lab_with_journal(flow) else { return };
    let _daemons = lab.start_pair(flow.keys);
    let mut writer = MappedWriter::open(&lab, &flow.source("journal"));
    // The second write is to a page that is dirty already, so it does not change the file's time.
    for offset in [5000, 5010] {
        writer.write_at(offset);
        flow.wait_for_arrival(&lab, "journal");
    }
}

test_flows!(a_write_through_a_map_older_than_the_mirror_goes_out: send);
fn a_write_through_a_map_older_than_the_mirror_goes_out(flow: Flow) {
    let Some(lab) = lab_with_journal(flow) else { return };
    let mut writer = MappedWriter::open(&lab, &flow.source("journal"));
    let _daemons = lab.start_pair(flow.keys);
    writer.write_at(5000);
    flow.wait_for_arrival(&lab, "journal");
}

/// Watches `src`, which has links to a file and to a folder outside it.
fn watch_through_links(lab: &Lab) -> Process {
    lab.create(&["outside/file", "outside/folder/file", "outside/other/file"]);
    sh(lab, "mkdir src; ln -s ../outside/file ../outside/folder src/");
    let watch = lab.watch("-L --delete src/ share");
    Flow::send().wait_for_arrival(lab, "folder/file");
    lab.wait_for_state("in-sync");
    watch
}

#[test]
fn a_linked_file_is_watched() {
    let lab = Lab::new();
    let _watch = watch_through_links(&lab);
    for change in ["echo edited >> file", "echo replaced > new; mv new file", "echo again >> file"]
    {
        sh(&lab, &format!("cd outside; {change}"));
        Flow::send().wait_for_arrival(&lab, "file");
    }
}

#[test]
fn a_linked_folder_is_watched() {
    let lab = Lab::new();
    let _watch = watch_through_links(&lab);
    lab.append("outside/folder/file", "more");
    Flow::send().wait_for_arrival(&lab, "folder/file");
    lab.create(&["outside/folder/new/file"]);
    Flow::send().wait_for_arrival(&lab, "folder/new/file");
}

#[test]
fn links_that_come_and_go_are_followed() {
    let lab = Lab::new();
    let _watch = watch_through_links(&lab);
    sh(&lab, "ln -s ../outside/other src/; ln -s ../outside/folder/file src/second; rm src/folder");
    wait_for("the new links", || lab.names("share") == ["file", "other", "second"]);
    lab.wait_for_state("in-sync");
    for path in ["other/file", "second"] {
        lab.append(&format!("src/{path}"), "more");
        Flow::send().wait_for_arrival(&lab, path);
    }
}
