//! Reads a journal of fjall's, in constant memory.
//!
//! All numbers are little-endian. The checksum covers the items alone.
//!
//! ```text
//! record = 1, items: u32, sequence number: u64, item.., 3, xxh3: u64, "FJL\x03"
//! item   = 2, kind: u8, compression: u8, keyspace: u64,
//!          key length: u16, value length: u32, stored value length: u32, key, value
//! ```

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Seek};
use std::path::Path;

use super::{Checksum, Link, MAGIC, take};

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;

/// How far a record's sequence number may lie above the floor that the writer noted just before.
/// Only flushes and compactions that finish in between take numbers.
const SEQNO_SLACK: u64 = 1 << 16;

pub(super) struct Journal {
    file: BufReader<File>,
    whole_bytes: u64,
}

/// One group of batches.
pub(super) struct Record {
    pub(super) link: Link,
    pub(super) seqno: u64,
    /// The link's value: a lower bound of `seqno` that the checksum does cover.
    floor: u64,
}

impl Record {
    /// Whether the sequence number can be the one written, given that of the record before.
    pub(super) fn follows(&self, previous: Option<u64>) -> bool {
        previous < Some(self.floor)
            && self.seqno.checked_sub(self.floor).is_some_and(|above| above < SEQNO_SLACK)
    }
}

impl Journal {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { file: super::open(path)?, whole_bytes: 0 })
    }

    /// Where the last record that was returned ends.
    pub(super) fn whole_bytes(&self) -> u64 {
        self.whole_bytes
    }

    /// The next record, unless the journal ends here or the record is not whole.
    pub(super) fn next_record(&mut self) -> io::Result<Option<Record>> {
        match self.read_record() {
            Ok(Some(record)) => {
                self.whole_bytes = self.file.stream_position()?;
                Ok(Some(record))
            }
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
            _ => Ok(None),
        }
    }

    fn read_record(&mut self) -> io::Result<Option<Record>> {
        let file = &mut self.file;
        if take(file)? != [START] {
            return Ok(None);
        }
        let items = u32::from_le_bytes(take(file)?);
        let seqno = u64::from_le_bytes(take(file)?);

        // The writer puts the new link first.
        let mut checksum = Checksum::default();
        if items == 0 || item_header(file, &mut checksum)?.is_none() {
            return Ok(None);
        }
        let (key, floor) = (take::<9>(file)?, take(file)?);
        checksum.0.update(&key);
        checksum.0.update(&floor);
        for _ in 1..items {
            let Some(length) = item_header(file, &mut checksum)? else { return Ok(None) };
            checksum.add(file, length)?;
        }

        let end = (take(file)?, u64::from_le_bytes(take(file)?), take(file)?);
        let link = Link::from_key(&key).filter(|_| end == ([END], checksum.0.digest(), MAGIC));
        Ok(link.map(|link| Record { link, seqno, floor: u64::from_le_bytes(floor) }))
    }
}

/// Reads the head of an item, and returns the length of its key and value.
fn item_header(file: &mut impl Read, checksum: &mut Checksum) -> io::Result<Option<u64>> {
    let header = take::<21>(file)?;
    checksum.0.update(&header);
    let [tag, .., k0, k1, _, _, _, _, v0, v1, v2, v3] = header;
    let (key, value) = (u16::from_le_bytes([k0, k1]), u32::from_le_bytes([v0, v1, v2, v3]));
    Ok((tag == ITEM).then_some(u64::from(key) + u64::from(value)))
}
