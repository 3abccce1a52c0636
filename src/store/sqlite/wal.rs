//! The committed pages in a write-ahead log, as <https://sqlite.org/fileformat2.html#walformat>
//! describes them.
//!
//! SQLite's own library is not used for this. It opens files by path, and so could be led out of a
//! share, and even as a reader it may create files beside the database or write to it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// The sizes and the magic number are from the WAL format linked above.
const HEADER_LEN: usize = 32;
const FRAME_HEADER_LEN: usize = 24;
/// With its lowest bit set, checksums read their words as big-endian.
const MAGIC: u32 = 0x377f_0682;

/// The log's header, which changes whenever the log restarts from its beginning.
pub type Header = [u8; HEADER_LEN];

pub fn header(log: &File) -> Option<Header> {
    let mut header = [0; HEADER_LEN];
    log.read_exact_at(&mut header, 0).ok().map(|()| header)
}

pub struct Committed {
    page_size: u64,
    /// The size of the database in pages.
    page_count: u64,
    /// Where in the log each page's latest version is.
    pages: BTreeMap<u32, u64>,
}

impl Committed {
    /// `None` if the log has no commit.
    pub fn read(log: &File, header: &Header) -> Option<Self> {
        let (magic, page_size) = (word(header, 0), word(header, 2));
        let is_big_endian = magic & 1 == 1;
        let mut sums = checksum([0, 0], &header[..24], is_big_endian);
        let is_valid = magic & !1 == MAGIC
            && page_size.is_power_of_two()
            && (512..=65536).contains(&page_size)
            && sums == [word(header, 6), word(header, 7)];
        is_valid.then_some(())?;

        let mut committed =
            Self { page_size: page_size.into(), page_count: 0, pages: BTreeMap::new() };
        let (mut frame, mut pending) = (vec![0; FRAME_HEADER_LEN + page_size as usize], Vec::new());
        for offset in (HEADER_LEN as u64..).step_by(frame.len()) {
            // The log ends at the first frame that is cut short, half written or left over.
            if log.read_exact_at(&mut frame, offset).is_err() || frame[8..16] != header[16..24] {
                break;
            }
            sums = checksum(sums, &frame[..8], is_big_endian);
            sums = checksum(sums, &frame[FRAME_HEADER_LEN..], is_big_endian);
            if sums != [word(&frame, 4), word(&frame, 5)] || word(&frame, 0) == 0 {
                break;
            }
            pending.push((word(&frame, 0), offset + FRAME_HEADER_LEN as u64));
            if let page_count @ 1.. = word(&frame, 1) {
                committed.page_count = page_count.into();
                committed.pages.extend(pending.drain(..));
            }
        }
        (committed.page_count > 0).then_some(committed)
    }

    pub fn database_size(&self) -> u64 {
        self.page_count * self.page_size
    }

    /// Does to a copy of the database what a checkpoint would.
    pub fn apply(&self, log: &File, copy: &File) -> io::Result<()> {
        let mut page = vec![0; self.page_size as usize];
        for (&number, &offset) in self.pages.range(..=self.page_count as u32) {
            log.read_exact_at(&mut page, offset)?;
            copy.write_all_at(&page, u64::from(number - 1) * self.page_size)?;
        }
        copy.set_len(self.database_size())
    }
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes.as_chunks().0[at])
}

fn checksum(sums: [u32; 2], bytes: &[u8], is_big_endian: bool) -> [u32; 2] {
    let read = if is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
    bytes.as_chunks().0.as_chunks().0.iter().fold(sums, |[first, second], &[a, b]| {
        let first = first.wrapping_add(read(a)).wrapping_add(second);
        [first, second.wrapping_add(read(b)).wrapping_add(first)]
    })
}
