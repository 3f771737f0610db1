//! What can go wrong with a data folder.

use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use super::folder::VERSION;

/// A data folder that cannot be opened.
#[derive(Debug, thiserror::Error)]
#[error("cannot open the data folder {dir:?}: {cause}")]
pub struct OpenError {
    /// The folder, as it was given.
    pub dir: PathBuf,
    /// Why not.
    pub cause: Cause,
}

/// Why a data folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// Another node has it open, in this process or another.
    #[error("it is in use by another node")]
    InUse,
    /// It has this format version, which only a later release reads.
    #[error("it is from a newer version of Quoit (format {0}; this version reads {VERSION})")]
    Newer(u64),
    /// It holds this file, and no Quoit data.
    #[error("it is not a Quoit folder and not empty (it holds {0:?})")]
    Foreign(PathBuf),
    /// It cannot be created or written.
    #[error("it is not writable: {0}")]
    NotWritable(io::Error),
    /// There is no room on its disk.
    #[error("the disk is full: {0}")]
    Full(io::Error),
    /// Data that was synced is missing or changed.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// Any other failure.
    #[error("{0}")]
    Io(io::Error),
}

impl Cause {
    /// Names the file at `path`, if the cause is damage.
    pub(super) fn in_file(self, path: &Path) -> Self {
        match self {
            Self::Damaged(how) => Self::Damaged(format!("{path:?}: {how}")),
            other => other,
        }
    }
}

pub(super) fn damaged_unless(sound: bool, how: &str) -> Result<(), Cause> {
    if sound { Ok(()) } else { Err(Cause::Damaged(how.into())) }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Self::NotWritable(error),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Self::Full(error)
            }
            ErrorKind::NotFound => Self::Damaged("a file is missing".into()),
            ErrorKind::UnexpectedEof => Self::Damaged("a file is cut short".into()),
            _ => Self::Io(error),
        }
    }
}

impl From<lsm_tree::Error> for Cause {
    fn from(error: lsm_tree::Error) -> Self {
        match error {
            lsm_tree::Error::Io(error) => error.into(),
            lsm_tree::Error::ChecksumMismatch { .. } => {
                Self::Damaged("a block of a table file fails its checksum".into())
            }
            other => Self::Damaged(format!("a table file does not decode ({other:?})")),
        }
    }
}

impl From<fjall::Error> for Cause {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(error) => error.into(),
            fjall::Error::Storage(error) => error.into(),
            fjall::Error::Locked => Self::InUse,
            // This is all that fjall tells of its worker's error.
            fjall::Error::Poisoned => Self::Io(io::Error::other(
                "a table file could not be written: the disk is full or failing",
            )),
            other => Self::Damaged(format!("fjall cannot read it ({other:?})")),
        }
    }
}

/// Runs code of fjall's, which panics on some files that it does not expect.
pub(super) fn contain<T>(work: impl FnOnce() -> Result<T, Cause>) -> Result<T, Cause> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no reason given");
        Err(Cause::Damaged(format!("fjall gave up ({text})")))
    })
}
