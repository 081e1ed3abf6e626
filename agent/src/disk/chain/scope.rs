//! Decides which files an image may name. Without this, a crafted image would ship a file of the host.

use std::{
    collections::HashMap,
    ffi::OsStr,
    io::ErrorKind,
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};

use blockferry_common::{
    durable::parent,
    failure::{Kind, OnFile, Result},
    names::printable,
};

use crate::disk::Input;

#[derive(Default)]
pub(crate) struct Scope {
    /// The image's own directory. Standard input has none, nor has a device: its neighbours are disks.
    home: Option<PathBuf>,
    allowed: Vec<PathBuf>,
    /// The files that came out of the same archive, by their names in it.
    members: HashMap<PathBuf, PathBuf>,
    /// The image was accepted once, so a part that is now refused or missing means that it has changed.
    known: bool,
}

impl Scope {
    /// `allowed` holds canonical paths, and so does `input`, unless it is a device.
    pub(crate) fn around(input: Option<&Input>, allowed: &[PathBuf]) -> Self {
        let home = input.filter(|input| !input.is_device).map(|input| parent(&input.path).into());
        Self { home, allowed: allowed.into(), ..Self::default() }
    }

    pub(in crate::disk) fn of_known(self) -> Self {
        Self { known: true, ..self }
    }

    pub(crate) fn admit_member(&mut self, name: &Path, path: &Path) {
        self.members.insert(tidy(name), path.into());
    }

    /// Opens the file that `from` names, after deciding by its name and its links that it may.
    pub(super) fn follow(&self, from: &Input, role: &str, name: &[u8]) -> Result<Input> {
        let name = Path::new(OsStr::from_bytes(name));
        let named = parent(&from.place).join(name);
        if let Some(member) = self.members.get(&tidy(&named)) {
            return Ok(Input::open(member)?.at(tidy(&named)));
        }
        let named = self.home.as_deref().unwrap_or(Path::new("")).join(named);
        let named = std::path::absolute(&named).on("read", &named)?;
        let refuse = |kind: Kind, why: String| {
            let kind = if self.known { Kind::Verification } else { kind };
            Err(kind.because(printable(&format!("{} has the {role} {}, {why}", from.name(), name.display()))))
        };
        if is_address(name) && named.symlink_metadata().is_err() {
            return refuse(Kind::Denied, "which is no local path; only local files are read".into());
        }
        let target = named.canonicalize();
        let judged = target.as_ref().map_or_else(|_| tidy(&named), Clone::clone);
        if !self.covers(&judged) {
            let (judged, directory) = (judged.display(), parent(&judged).display());
            return refuse(
                Kind::Denied,
                format!(
                    "and {judged} is hidden or outside the image's own directory; \
                     if you trust the image, give --allow-backing {directory}"
                ),
            );
        }
        match target {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                refuse(Kind::NotFound, format!("which is missing; put it at {}", judged.display()))
            }
            target => {
                super::utf8(&named)?;
                Ok(Input::open(&target.on("read", &named)?)?.at(named))
            }
        }
    }

    pub(super) fn stamped_path(&self, part: &Input) -> PathBuf {
        if self.members.contains_key(&part.place) { &part.path } else { &part.place }.clone()
    }

    /// Hidden names do not count as the image's own, for the sake of an image that lies beside `.ssh`.
    fn covers(&self, path: &Path) -> bool {
        let is_plain = |within: &Path| within.iter().all(|name| !name.as_bytes().starts_with(b"."));
        self.home.as_ref().is_some_and(|home| path.strip_prefix(home).is_ok_and(is_plain))
            || self.allowed.iter().any(|allowed| path.starts_with(allowed))
    }
}

/// Whether qemu would take the name for a protocol, as in `nbd://` or `json:`.
fn is_address(name: &Path) -> bool {
    name.iter().next().is_some_and(|first| first.as_bytes().contains(&b':'))
}

/// Resolves `.` and `..` without looking at the file system.
fn tidy(path: &Path) -> PathBuf {
    let mut tidy = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if tidy.file_name().is_some() => drop(tidy.pop()),
            Component::ParentDir if tidy.has_root() => {}
            other => tidy.push(other),
        }
    }
    tidy
}
