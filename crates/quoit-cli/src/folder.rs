//! The folder that a report is written to.

use std::path::{Path, PathBuf};
use std::{fs, io};

use quoit_lab::report::{File, PAGE_FILE};

use crate::exit::{Exit, Outcome};
use crate::output;

pub(crate) struct ReportFolder(PathBuf);

impl ReportFolder {
    /// Call it before the run: a folder that cannot be written should not cost one.
    pub(crate) fn create(folder: PathBuf) -> Outcome<Self> {
        let page = folder.join(PAGE_FILE);
        fs::create_dir_all(&folder).map_err(|cause| cannot_write(&folder, &cause))?;
        check_writable(&page).map_err(|cause| cannot_write(&page, &cause))?;
        Ok(Self(folder))
    }

    /// Gives the path of the page, fit to print.
    pub(crate) fn write(&self, files: &[File]) -> Outcome<String> {
        for file in files {
            let path = self.0.join(&file.name);
            fs::write(&path, &file.contents).map_err(|cause| cannot_write(&path, &cause))?;
        }
        Ok(shown(&self.0.join(PAGE_FILE)))
    }
}

/// Leaves an earlier report as it is, and no empty one behind.
fn check_writable(path: &Path) -> io::Result<()> {
    match fs::File::create_new(path) {
        Ok(_) => fs::remove_file(path),
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {
            fs::File::options().append(true).open(path).map(drop)
        }
        Err(cause) => Err(cause),
    }
}

fn cannot_write(path: &Path, cause: &io::Error) -> Exit {
    Exit::failed(format!("cannot write to {}: {cause}", shown(path)))
}

fn shown(path: &Path) -> String {
    output::printable(&path.to_string_lossy()).into_owned()
}
