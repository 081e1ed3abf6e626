//! When each name was last enrolled and revoked. It is noted beside the key, where it outlives the loss of the catalog.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::Write,
    os::unix::fs::{MetadataExt, fchown, lchown},
    path::PathBuf,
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
        let folder = self.folder(register);
        let turn = File::open(&self.directory).on("open", &self.directory)?;
        turn.lock().on("lock", &self.directory)?;
        // A note that cannot be read is mended by writing it.
        if self.last(register, name).is_ok_and(|last| last >= Some(at)) {
            return Ok(());
        }
        fs::create_dir_all(&folder).on("create", &folder)?;
        let (path, mut file) = (folder.join(name.as_str()), durable::temporary(&folder, 0o644)?);
        // What root writes here, the tracker's user must be able to read and add to. Others cannot give files away.
        let owner = turn.metadata().on("read", &self.directory)?;
        let (user, group) = (Some(owner.uid()), Some(owner.gid()));
        let _ = lchown(&folder, user, group).and(fchown(file.as_file(), user, group));
        writeln!(file, "1 {}", at.0).on("write", &path)?;
        durable::persist("authority.note", file, &path)?;
        durable::sync_directory(&self.directory)
    }

    pub(crate) fn last(&self, register: Register, name: &SiteName) -> Result<Option<Timestamp>> {
        let path = self.folder(register).join(name.as_str());
        let parse = |line: String| {
            let at = line.trim().strip_prefix("1 ").and_then(|at| at.parse().ok());
            at.map(Timestamp).ok_or_else(|| {
                Kind::Other.because(format!("{} is damaged, or from a newer Blockferry", path.display()))
            })
        };
        durable::absent_is_none(fs::read_to_string(&path)).on("read", &path)?.map(parse).transpose()
    }

    pub(crate) fn noted(&self, register: Register) -> Result<BTreeMap<SiteName, Timestamp>> {
        let (folder, mut noted) = (self.folder(register), BTreeMap::new());
        for entry in durable::absent_is_none(fs::read_dir(&folder)).on("read", &folder)?.into_iter().flatten()
        {
            if let Some(name) =
                entry.on("read", &folder)?.file_name().to_str().and_then(|name| name.parse().ok())
            {
                noted.extend(self.last(register, &name)?.map(|at| (name, at)));
            }
        }
        Ok(noted)
    }

    /// Takes over what another copy of this authority has noted.
    pub(crate) fn learn_from(&self, other: &Self) -> Result<()> {
        [Register::Enrolled, Register::Revoked].into_iter().try_for_each(|register| {
            other.noted(register)?.iter().try_for_each(|(name, at)| self.note(register, name, *at))
        })
    }

    pub(crate) fn is_copy_of(&self, other: &Self) -> bool {
        self.has_certificate(&other.certificate)
    }
}
