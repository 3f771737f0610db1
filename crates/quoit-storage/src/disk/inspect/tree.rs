//! Checks the files of one of fjall's trees.
//!
//! The file `current` names a manifest and gives its checksum. The manifest lists the table files
//! and gives theirs. A table file ends in a table of contents with a checksum, and each block in
//! it has one too, but those of the blocks are all that fjall checks before it trusts a byte.

use std::fs;
use std::io::{Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use lsm_tree::{Cache, Table};

use super::{Cause, Checksum, Link, check, damaged_unless, list, open, take};

/// How many bytes of table files are read in full at a start, newest first. It keeps the start of
/// a large node to seconds. Damage in the rest is a fault when its block is read.
const FULL_CHECK_BYTES: u64 = 1 << 30;

/// A table file's last bytes: magic and versions, then the checksum, offset and length of its
/// table of contents.
const TRAILER_BYTES: u64 = 6 + 16 + 8 + 8;

/// Returns the last link that has reached the tree's table files.
pub(super) fn inspect(dir: &Path) -> Result<Link, Cause> {
    let (version, checksum) = check(&dir.join("current"), |path| {
        let file = &mut open(path)?;
        Ok((u64::from_le_bytes(take(file)?), u128::from_le_bytes(take(file)?)))
    })?;
    let tables = check(&dir.join(format!("v{version}")), |path| {
        check_bytes(path, 0..fs::metadata(path)?.len(), checksum)?;
        listed_tables(path)
    })?;
    let dir = dir.join("tables");
    check(&dir, check_names)?;

    let mut budget = FULL_CHECK_BYTES;
    let mut last = Link(0);
    for (id, checksum) in tables {
        check(&dir.join(id.to_string()), |path| {
            let length = fs::metadata(path)?.len();
            match budget.checked_sub(length) {
                Some(rest) => check_bytes(path, 0..length, checksum).map(|()| budget = rest)?,
                None => check_contents(path, length)?,
            }
            last = last.max(last_link(path, checksum)?);
            Ok(())
        })?;
    }
    Ok(last)
}

fn check_bytes(path: &Path, bytes: std::ops::Range<u64>, expected: u128) -> Result<(), Cause> {
    let mut file = open(path)?;
    file.seek(SeekFrom::Start(bytes.start))?;
    let mut checksum = Checksum::default();
    checksum.add(&mut file, bytes.end - bytes.start)?;
    damaged_unless(checksum.0.digest128() == expected, "it fails its checksum")
}

/// The id and checksum of each table file of a manifest, from the newest level to the oldest.
fn listed_tables(path: &Path) -> Result<Vec<(u64, u128)>, Cause> {
    let manifest = sfa::Reader::new(path).map_err(lsm_tree::Error::from)?;
    let section = manifest.toc().section(b"tables").ok_or(lsm_tree::Error::Unrecoverable)?;
    let file = &mut section.buf_reader(path)?;
    let mut tables = Vec::new();
    for _level in 0..u8::from_le_bytes(take(file)?) {
        for _run in 0..u8::from_le_bytes(take(file)?) {
            for _ in 0..u32::from_le_bytes(take(file)?) {
                let (id, _kind, checksum, _seqno) =
                    (take(file)?, take::<1>(file)?, take(file)?, take::<8>(file)?);
                tables.push((u64::from_le_bytes(id), u128::from_le_bytes(checksum)));
            }
        }
    }
    Ok(tables)
}

/// fjall panics on a folder among its table files.
fn check_names(dir: &Path) -> Result<(), Cause> {
    let folder = list(dir)?.into_iter().find(|name| dir.join(name).is_dir());
    folder.map_or(Ok(()), |name| Err(Cause::Damaged(format!("{name:?} does not belong there"))))
}

/// Checks a table of contents, for whose entries fjall allocates before it checks their count.
fn check_contents(path: &Path, length: u64) -> Result<(), Cause> {
    let file = &mut open(path)?;
    let end = length.saturating_sub(TRAILER_BYTES);
    file.seek(SeekFrom::Start(end))?;
    let (_magic, checksum, start) = (take::<6>(file)?, take(file)?, take(file)?);
    check_bytes(path, u64::from_le_bytes(start).min(end)..end, u128::from_le_bytes(checksum))
}

fn last_link(path: &Path, checksum: u128) -> Result<Link, Cause> {
    let checksum = lsm_tree::Checksum::from_raw(checksum);
    let no_cache = Arc::new(Cache::with_capacity_bytes(0));
    let table = Table::recover(path.into(), checksum, 0, 0, no_cache, None, false, false)?;
    let last = table.range(Link::keys()).next_back().transpose()?;
    Ok(last.and_then(|entry| Link::from_key(&entry.key.user_key)).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use lsm_tree::{AbstractTree, Config, SequenceNumberCounter};

    use super::*;
    use crate::disk::error::contain;

    /// The check that a table file gets once the budget for reading in full is spent.
    #[test]
    fn no_flip_in_a_table_file_that_is_not_read_in_full_aborts_or_misleads() {
        let dir = tempfile::tempdir().unwrap();
        let counter = SequenceNumberCounter::default;
        let tree = Config::new(dir.path(), counter(), counter()).open().unwrap();
        tree.insert(Link(7).key(), "value", 0);
        tree.flush_active_memtable(0).unwrap();
        let path = dir.path().join("tables/0");
        let sound = fs::read(&path).unwrap();
        let read = || {
            check_contents(&path, sound.len() as u64)?;
            last_link(&path, 0)
        };
        assert_eq!(read().unwrap(), Link(7));

        for at in 0..sound.len() {
            let mut flipped = sound.clone();
            flipped[at] ^= 0xff;
            fs::write(&path, flipped).unwrap();
            let found = contain(read);
            assert!(matches!(found, Ok(Link(7)) | Err(Cause::Damaged(_))), "byte {at}: {found:?}");
        }
    }
}
