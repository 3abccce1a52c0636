//! Encoding and decoding lists of entries and paths.

use serde::Serialize;

use super::Message;
use super::limits::{CHUNK_BYTES, ENTRIES, XATTR_BYTES};
use super::states::{ListPart, out_of_turn};
pub use super::wire_entry::{WireAttrs, WireEntry, WireName, WirePath};
use super::{Failure, Result};
use crate::tree::{Attrs, Entry, Extra, Key, Kind, Ownership, RelPath, Stamp, Time};

/// Estimates of the memory that a path and an extended attribute use beyond their own bytes.
const PATH_OVERHEAD: usize = 32;
const XATTR_OVERHEAD: usize = 48;

/// Cuts a list into messages of a modest size.
pub fn chunks<T: Serialize, M>(
    items: impl IntoIterator<Item = T>,
    message: impl Fn(Vec<T>) -> M,
) -> impl Iterator<Item = M> {
    let mut items = items.into_iter();
    std::iter::from_fn(move || {
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while let Some(item) = (bytes < CHUNK_BYTES).then(|| items.next()).flatten() {
            bytes += postcard::serialize_with_flavor(&item, postcard::ser_flavors::Size::default())
                .unwrap_or(0);
            chunk.push(item);
        }
        (!chunk.is_empty()).then(|| message(chunk))
    })
}

pub fn path_messages<'a>(
    paths: impl IntoIterator<Item = &'a RelPath>,
) -> impl Iterator<Item = Message> {
    let mut writer = ListWriter::new(Ownership::Neither);
    chunks(paths.into_iter().map(move |path| writer.path(path)), ListPart::Paths).map(Message::from)
}

/// Encodes one list.
pub struct ListWriter {
    ownership: Ownership,
    path: RelPath,
    attrs: Attrs,
}

impl ListWriter {
    pub fn new(ownership: Ownership) -> Self {
        Self { ownership, path: RelPath::default(), attrs: Attrs::default() }
    }

    fn path(&mut self, path: &RelPath) -> WirePath {
        let shared = self.path.bytes().iter().zip(path.bytes()).take_while(|(a, b)| a == b).count();
        self.path = path.clone();
        WirePath(shared as u32, path.bytes()[shared..].to_vec().into())
    }

    pub fn attrs(&mut self, attrs: &Attrs) -> WireAttrs {
        let before = std::mem::replace(&mut self.attrs, attrs.clone());
        let limited =
            |attrs: &Attrs| attrs.extra.as_ref().and_then(|extra| extra.limited(self.ownership));
        let differs = attrs.extra != before.extra && limited(attrs) != limited(&before);
        WireAttrs {
            mode: attrs.mode,
            seconds_later: attrs.mtime.seconds.wrapping_sub(before.mtime.seconds),
            nanos: attrs.mtime.nanos,
            extra: differs.then(|| limited(attrs)),
        }
    }

    pub fn entry(&mut self, entry: &Entry, replaces: Option<Key>) -> WireEntry {
        let name = replaces.map_or_else(|| WireName::Path(self.path(&entry.path)), WireName::Known);
        WireEntry { name, kind: entry.kind.clone(), attrs: self.attrs(&entry.attrs) }
    }
}

/// The lists that come before an offer, checked and decoded.
pub struct Lists {
    ownership: Ownership,
    pub entries: Vec<Entry>,
    /// Those of `entries` whose path is still to be looked up by its key.
    pub keyed: Vec<(Key, usize)>,
    pub stale: Vec<Key>,
    pub attrs: Vec<Attrs>,
    pub paths: Vec<RelPath>,
    /// The last path and attributes of `entries`, and the last attributes of `attrs`.
    last: (RelPath, Attrs, Attrs),
    bytes: usize,
    room: usize,
}

impl Lists {
    /// `room` is the memory that the lists may use, in bytes.
    pub fn new(ownership: Ownership, room: usize) -> Self {
        let (entries, keyed, stale, attrs, paths, last) = Default::default();
        Self { ownership, entries, keyed, stale, attrs, paths, last, bytes: 0, room }
    }

    /// Adds a part of a list. An empty part is refused, so that a peer cannot send parts forever.
    pub fn take(&mut self, part: ListPart) -> Result<()> {
        match part {
            ListPart::Entries(entries) if !entries.is_empty() => {
                entries.into_iter().try_for_each(|entry| self.take_entry(entry))?;
            }
            ListPart::Stale(keys) if !keys.is_empty() => {
                self.charge(size_of_val(&keys[..]))?;
                self.stale.extend(keys);
            }
            ListPart::Attrs(list) if !list.is_empty() => {
                for attrs in list {
                    self.last.2 = self.decode_attrs(attrs, self.last.2.clone())?;
                    self.attrs.push(self.last.2.clone());
                }
            }
            ListPart::Paths(paths) if !paths.is_empty() => {
                for path in paths {
                    let path =
                        self.decode_path(&path, &self.paths.last().cloned().unwrap_or_default())?;
                    self.paths.push(path);
                }
            }
            empty => return Err(out_of_turn(empty)),
        }
        Ok(())
    }

    fn take_entry(&mut self, WireEntry { name, kind, attrs }: WireEntry) -> Result<()> {
        self.charge(
            size_of::<Entry>()
                + match &kind {
                    Kind::Symlink(target) => target.len(),
                    Kind::HardLink { leader, .. } => leader.bytes().len(),
                    _ => 0,
                },
        )?;
        match name {
            WireName::Path(path) => self.last.0 = self.decode_path(&path, &self.last.0.clone())?,
            WireName::Known(key) => self.keyed.push((key, self.entries.len())),
        }
        self.last.1 = self.decode_attrs(attrs, self.last.1.clone())?;
        let (path, attrs, _) = self.last.clone();
        self.entries.push(Entry { path, kind, attrs, stamp: Stamp::default() });
        Ok(())
    }

    fn decode_path(
        &mut self,
        WirePath(shared, rest): &WirePath,
        before: &RelPath,
    ) -> Result<RelPath> {
        let shared = before.bytes().get(..*shared as usize);
        let bytes = [shared.ok_or_else(|| Failure::peer("a malformed path"))?, rest].concat();
        self.charge(bytes.len() + PATH_OVERHEAD)?;
        RelPath::new(&bytes).map_err(|why| Failure::peer(format_args!("a bad path: {why}")))
    }

    fn decode_attrs(&mut self, wire: WireAttrs, before: Attrs) -> Result<Attrs> {
        let xattrs = wire.extra.iter().flatten().flat_map(|extra| &extra.xattrs);
        let xattr_bytes: usize =
            xattrs.map(|(name, value)| name.len() + value.len() + XATTR_OVERHEAD).sum();
        // The sender's limit counts only names and values, so allow twice as much with overhead.
        if wire.mode > 0o7777 || wire.nanos >= 1_000_000_000 || xattr_bytes > 2 * XATTR_BYTES {
            return Err(Failure::peer("an entry with an impossible mode, time or attributes"));
        }
        let ids =
            wire.extra.iter().flatten().flat_map(|extra| [&extra.owner, &extra.group]).flatten();
        self.charge(
            size_of::<Attrs>()
                + wire.extra.iter().flatten().count() * size_of::<Extra>()
                + xattr_bytes
                + ids.map(|id| id.name.as_ref().map_or(0, String::len)).sum::<usize>(),
        )?;
        let seconds = before.mtime.seconds.wrapping_add(wire.seconds_later);
        let extra = match wire.extra {
            Some(extra) => extra.and_then(|extra| extra.limited(self.ownership)),
            None => before.extra,
        };
        Ok(Attrs { mode: wire.mode, mtime: Time { seconds, nanos: wire.nanos }, extra })
    }

    fn charge(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        let longest =
            self.entries.len().max(self.attrs.len()).max(self.paths.len()).max(self.stale.len());
        if self.bytes > self.room || longest > ENTRIES {
            return Err(Failure::peer(format_args!(
                "a listing above the limit of {ENTRIES} entries or {} bytes of memory",
                self.room
            )));
        }
        Ok(())
    }
}
