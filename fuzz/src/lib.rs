//! What the fuzz targets share. What decodes is also used, by a whole node.
//!
//! Each target writes its own seeds when it starts, from a simulated cluster, so they are never
//! out of date with the formats.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "seeds are files")]

mod node;
mod scene;

use std::path::Path;

pub use node::Node;
pub use scene::{Scene, scenes};

/// Stands between the parts of an input. Unlike a length, it outlives a change to a part's size.
const SEPARATOR: &[u8] = b"\xfe\xf7\n";

/// Cuts an input into its parts.
pub fn parts(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let end = bytes.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        rest = end.map(|end| &bytes[end + SEPARATOR.len()..]);
        Some(&bytes[..end.unwrap_or(bytes.len())])
    })
}

/// An input whose first byte is `choice`, and whose rest has these parts.
pub fn input(choice: usize, parts: &[Vec<u8>]) -> Vec<u8> {
    [vec![choice as u8], parts.join(SEPARATOR)].concat()
}

/// Puts `seeds` where `cargo fuzz run` looks for those of `target`.
pub fn write_seeds(target: &str, seeds: impl IntoIterator<Item = Vec<u8>>) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    std::fs::create_dir_all(&folder).unwrap();
    for (number, seed) in seeds.into_iter().enumerate() {
        std::fs::write(folder.join(format!("seed-{number}")), seed).unwrap();
    }
}
