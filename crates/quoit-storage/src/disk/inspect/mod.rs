//! Checks fjall's files without changing them.
//!
//! Left to itself, fjall's recovery cuts a journal off at the first bad byte, deletes a keyspace
//! whose manifest is gone, and trusts lengths and sequence numbers that no checksum covers. Some
//! of that ends in a failed allocation or a panic inside a panic, which nothing can catch. So
//! fjall only ever opens files that have passed here.

mod journal;
mod tree;

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use journal::Journal;

use super::chain::Link;
use super::error::{Cause, damaged_unless};
use super::folder::list;

/// Opens fjall's version file and closes each journal record.
const MAGIC: [u8; 4] = *b"FJL\x03";

pub(super) const KEYSPACES: &str = "keyspaces";

/// The folders of fjall's own settings and of our keyspace.
const TREES: [&str; 2] = ["0", "1"];

/// A database that holds every synced write.
pub(super) struct Findings {
    pub(super) last_link: Link,
    /// Each journal, with the length of its whole records.
    journals: Vec<(PathBuf, u64)>,
}

/// Makes sure that the database in `dir` is sound, and has every link up to `synced`.
pub(super) fn inspect(dir: &Path, synced: Link) -> Result<Findings, Cause> {
    check(&dir.join("version"), |path| damaged_unless(fs::read(path)? == MAGIC, "it is changed"))?;
    check(&dir.join("lock"), |path| Ok(File::options().write(true).open(path)?))?;
    let keyspaces = dir.join(KEYSPACES);
    check(&keyspaces, |path| {
        let folders = list(path)?.into_iter().filter(|name| !path.join(name).is_file());
        damaged_unless(folders.eq(TREES.map(PathBuf::from)), "it must hold the folders 0 and 1")
    })?;
    let [settings, ours] = TREES.map(|name| keyspaces.join(name));
    tree::inspect(&settings)?;

    let mut findings = Findings { last_link: tree::inspect(&ours)?, journals: Vec::new() };
    let mut last_seqno = None;
    for path in check(dir, journals)? {
        let length = check(&path, |path| findings.follow(path, &mut last_seqno))?;
        findings.journals.push((path, length));
    }
    let (path, length) =
        findings.journals.last().ok_or_else(|| Cause::Damaged("its journal is missing".into()))?;
    if findings.last_link < synced {
        return Err(Cause::Damaged(format!(
            "{} groups of writes were synced, but only {} can be read \
             (the journal {path:?} is whole up to byte {length})",
            synced.0, findings.last_link.0
        )));
    }
    Ok(findings)
}

impl Findings {
    /// Follows the chain through one journal, and returns the length of its whole records.
    fn follow(&mut self, path: &Path, last_seqno: &mut Option<u64>) -> Result<u64, Cause> {
        let mut journal = Journal::open(path)?;
        while let Some(record) = journal.next_record()? {
            // A journal may begin with groups that the table files have too.
            damaged_unless(record.link <= self.last_link.next(), "writes before it are lost")?;
            damaged_unless(record.follows(*last_seqno), "a record is out of sequence")?;
            self.last_link = self.last_link.max(record.link);
            *last_seqno = Some(record.seqno);
        }
        Ok(journal.whole_bytes())
    }

    /// Drops what follows the last whole record: unused room, or a write that was never synced.
    /// fjall would do the same, but refuses a torn record whose last part reached the disk.
    pub(super) fn trim_journals(&self) -> io::Result<()> {
        for (path, length) in &self.journals {
            let file = File::options().write(true).open(path)?;
            if file.metadata()?.len() > *length {
                file.set_len(*length)?;
                file.sync_all()?;
            }
        }
        Ok(())
    }
}

/// The journals in `dir`, oldest first.
fn journals(dir: &Path) -> Result<Vec<PathBuf>, Cause> {
    let mut journals = Vec::new();
    for name in list(dir)? {
        if name.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("jnl")) {
            let id = name.to_str().and_then(|name| name.strip_suffix(".jnl")?.parse::<u64>().ok());
            let id = id.ok_or_else(|| Cause::Damaged(format!("{name:?} does not belong there")))?;
            journals.push((id, dir.join(name)));
        }
    }
    journals.sort();
    Ok(journals.into_iter().map(|(_, path)| path).collect())
}

/// Runs a check of one file, and names the file if it is damaged.
fn check<T>(path: &Path, check: impl FnOnce(&Path) -> Result<T, Cause>) -> Result<T, Cause> {
    check(path).map_err(|cause| cause.in_file(path))
}

fn take<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

#[derive(Default)]
struct Checksum(xxhash_rust::xxh3::Xxh3Default);

impl Checksum {
    /// Adds the next `length` bytes, which may be far more than fit in memory.
    fn add(&mut self, reader: &mut impl BufRead, mut length: u64) -> io::Result<()> {
        while length > 0 {
            let buffer = reader.fill_buf()?;
            let count = buffer.len().min(length.try_into().unwrap_or(usize::MAX));
            if count == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.0.update(&buffer[..count]);
            reader.consume(count);
            length -= count as u64;
        }
        Ok(())
    }
}

fn open(path: &Path) -> io::Result<BufReader<File>> {
    Ok(BufReader::with_capacity(64 << 10, File::open(path)?))
}
