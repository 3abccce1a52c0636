mod files;
mod folders;
mod forged;

use super::Sketch;

/// The sketch as a receiver reads it, and its stored length.
fn sent(sketch: &Sketch) -> (Sketch, usize) {
    let mut bytes = Vec::new();
    assert_eq!(sketch.write(&mut bytes).unwrap(), bytes.len() as u64);
    (Sketch::read(&mut &bytes[..]).unwrap(), bytes.len())
}
