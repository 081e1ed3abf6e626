//! An output file, which gets its name only when it is whole, and takes on the owner and mode of one that it replaces.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
    path::{Path, PathBuf},
};

use blockferry_disk::{Input, file::OpenFiles};
use blockferry_host::durable;
use blockferry_model::failure::{Failure, Kind, OnFile, Result};
use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr};
use tempfile::{NamedTempFile, TempDir};

/// With an ACL, the mode's bits for the group are only its mask, and would let the group in if they came alone.
const ACL: &str = "system.posix_acl_access";
const SELINUX_LABEL: &str = "security.selinux";
const LONGEST_ATTRIBUTE: usize = 64 << 10;

pub(crate) struct OutputFile {
    path: PathBuf,
    may_replace: bool,
    /// The most that its mode may allow.
    widest: u32,
}

impl OutputFile {
    pub(crate) fn new(path: PathBuf, may_replace: bool) -> Result<Self> {
        let output = Self { path, may_replace, widest: 0o777 };
        output.replaced().map(|_| output)
    }

    pub(super) fn read_only(&self) -> Self {
        Self { path: self.path.clone(), widest: 0o555, ..*self }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Where it is written. Until it has the mode of the file that it replaces, it is private.
    pub(super) fn draft(&self) -> Result<NamedTempFile> {
        let mode = if self.path.exists() { 0o600 } else { 0o666 };
        durable::temporary(durable::parent(&self.path), mode & self.widest)
    }

    /// Where another program writes it, with the directory's lock.
    pub(super) fn private_directory(&self) -> Result<(TempDir, File)> {
        let (directory, lock) = durable::temporary_directory(durable::parent(&self.path))?;
        // A file system without modes, such as FAT, has nothing to hide.
        let _ =
            lock.metadata().and_then(|now| lock.set_permissions(Permissions::from_mode(now.mode() & !0o077)));
        Ok((directory, lock))
    }

    /// Gives a draft its name, and returns warnings.
    pub(super) fn publish(&self, draft: NamedTempFile) -> Result<Vec<String>> {
        let warnings = self.take_over(draft.as_file())?;
        durable::persist("export.name", draft, &self.path).map(|()| warnings)
    }

    /// The same for a file in the private directory.
    pub(super) fn publish_path(&self, draft: &File, at: &Path) -> Result<Vec<String>> {
        let warnings = self.take_over(draft)?;
        draft.sync_all().on("sync", &self.path)?;
        durable::rename("export.name", at, &self.path).map(|()| warnings)
    }

    /// The file that is there now, if it may be replaced.
    fn replaced(&self) -> Result<Option<Input>> {
        if durable::absent_is_none(fs::metadata(&self.path)).on("read", &self.path)?.is_none() {
            return Ok(None);
        }
        if !self.may_replace {
            return Err(exists(&self.path));
        }
        let old = Input::open(&self.path)?;
        old.ensure_idle().map(|()| Some(old))
    }

    fn take_over(&self, draft: &File) -> Result<Vec<String>> {
        // Writing and syncing a disk is slow, and a machine may have been started on the old one meanwhile.
        draft.sync_data().on("sync", &self.path)?;
        let Some(old) = self.replaced()? else { return Ok(Vec::new()) };
        let (path, was) = (self.path.display(), old.file.metadata().on("read", &self.path)?);
        let mut warnings = Vec::from_iter(OpenFiles::now().user_of(&self.path)?.map(|user| {
            format!("{user} has {path} open, and goes on with the old file until it opens it again")
        }));
        for name in [ACL, SELINUX_LABEL] {
            let mut value = vec![0; LONGEST_ATTRIBUTE];
            match fgetxattr(&old.file, name, &mut value[..]) {
                Ok(length) => warnings.extend(
                    fsetxattr(draft, name, &value[..length], XattrFlags::empty())
                        .err()
                        .map(|error| format!("{path} could not keep its attribute {name}: {error}")),
                ),
                // The draft may have inherited one from its directory.
                Err(_) => drop(fremovexattr(draft, name)),
            }
        }
        // Anyone may give a file to a group of their own, and only root to another user.
        let _ = fchown(draft, None, Some(was.gid()));
        let mode = was.mode() & self.widest;
        if draft.metadata().on("read", &self.path)?.mode() & 0o777 != mode {
            let changed = draft.set_permissions(Permissions::from_mode(mode));
            warnings.extend(
                changed.err().map(|error| format!("{path} could not keep its mode {mode:o}: {error}")),
            );
        }
        if let Err(error) = fchown(draft, Some(was.uid()), Some(was.gid())) {
            let (user, group) = (was.uid(), was.gid());
            warnings.push(format!(
                "{path} could not keep its owner: {error}; as root, give it back with `chown {user}:{group}`"
            ));
        }
        Ok(warnings)
    }
}

pub(super) fn exists(path: &Path) -> Failure {
    Kind::Usage.because(format!("{} exists; give --force to overwrite it", path.display()))
}
