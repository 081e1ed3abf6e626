//! When each name was last enrolled and revoked. It is noted beside the key, where it outlives the loss of the catalog.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::Write,
    os::unix::fs::{MetadataExt, fchown, lchown},
    path::{Path, PathBuf},
    str::FromStr,
};

use blockferry_host::durable;
use blockferry_model::{
    failure::{Kind, OnFile, Result},
    names::SiteName,
    time::Timestamp,
};

use super::Authority;

#[derive(Clone, Copy)]
pub(crate) enum Register {
    Enrolled,
    Revoked,
}

impl Authority {
    fn folder(&self, register: Register) -> PathBuf {
        self.directory.join(match register {
            Register::Enrolled => "enrolled",
            Register::Revoked => "revoked",
        })
    }

    /// A later time that is there stays, so that an older copy undoes no revocation.
    pub(crate) fn note(&self, register: Register, name: &SiteName, at: Timestamp) -> Result<()> {
        let _turn = self.turn()?;
        // A note that cannot be read is mended by writing it.
        if self.last(register, name).is_ok_and(|last| last >= Some(at)) {
            return Ok(());
        }
        self.write_note(&self.folder(register), name.as_str(), &at.0.to_string())
    }

    fn turn(&self) -> Result<File> {
        let turn = File::open(&self.directory).on("open", &self.directory)?;
        turn.lock().on("lock", &self.directory).map(|()| turn)
    }

    /// A note is one line, which begins with its version.
    pub(super) fn write_note(&self, folder: &Path, name: &str, text: &str) -> Result<()> {
        fs::create_dir_all(folder).on("create", folder)?;
        let (path, mut file) = (folder.join(name), durable::temporary(folder, 0o644)?);
        // What root writes here, the tracker's user must be able to read and add to. Others cannot give files away.
        let owner = self.directory.metadata().on("read", &self.directory)?;
        let (user, group) = (Some(owner.uid()), Some(owner.gid()));
        let _ = lchown(folder, user, group).and(fchown(file.as_file(), user, group));
        writeln!(file, "1 {text}").on("write", &path)?;
        durable::persist("authority.note", file, &path)?;
        durable::sync_directory(&self.directory)
    }

    pub(crate) fn last(&self, register: Register, name: &SiteName) -> Result<Option<Timestamp>> {
        read_note(&self.folder(register).join(name.as_str()), |at| at.parse().ok().map(Timestamp))
    }

    pub(crate) fn noted(&self, register: Register) -> Result<BTreeMap<SiteName, Timestamp>> {
        let mut noted = BTreeMap::new();
        for name in names_in(&self.folder(register))? {
            noted.extend(self.last(register, &name)?.map(|at| (name, at)));
        }
        Ok(noted)
    }

    /// Takes over what another copy of this authority has noted.
    pub(crate) fn learn_from(&self, other: &Self) -> Result<()> {
        other.all_issued()?.iter().try_for_each(|certificate| self.note_issued(certificate))?;
        [Register::Enrolled, Register::Revoked].into_iter().try_for_each(|register| {
            other.noted(register)?.iter().try_for_each(|(name, at)| self.note(register, name, *at))
        })
    }

    pub(crate) fn is_copy_of(&self, other: &Self) -> bool {
        self.has_certificate(&other.certificate)
    }
}

pub(super) fn read_note<T>(path: &Path, parse: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>> {
    let damaged =
        || Kind::Other.because(format!("{} is damaged, or from a newer Blockferry", path.display()));
    let line = durable::absent_is_none(fs::read_to_string(path)).on("read", path)?;
    line.map(|line| line.trim().strip_prefix("1 ").and_then(parse).ok_or_else(damaged)).transpose()
}

pub(super) fn names_in<T: FromStr>(folder: &Path) -> Result<Vec<T>> {
    let mut names = Vec::new();
    for entry in durable::absent_is_none(fs::read_dir(folder)).on("read", folder)?.into_iter().flatten() {
        names.extend(entry.on("read", folder)?.file_name().to_str().and_then(|name| name.parse().ok()));
    }
    Ok(names)
}
