//! Decides which files an image may name. Without this, a crafted image would ship a file of the host.

use std::{
    collections::HashMap,
    ffi::OsStr,
    io::ErrorKind,
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};

use blockferry_host::durable::parent;
use blockferry_model::{
    failure::{Kind, OnFile, Result},
    names::printable,
};

use super::DATA_FILE;
use crate::{Form, Input};

#[derive(Default)]
pub struct Scope {
    /// The image's own directory. Standard input has none, nor has a device: its neighbours are disks.
    home: Option<PathBuf>,
    /// The link through which the image was named, whose directory is its own too.
    link: Option<PathBuf>,
    working_directory: Option<PathBuf>,
    allowed: Vec<PathBuf>,
    /// The files that came out of the same archive, by their names in it.
    members: HashMap<PathBuf, PathBuf>,
    /// The image was accepted once, so a part that is now refused or missing means that it has changed.
    pub(super) known: bool,
}

impl Scope {
    /// `allowed` holds canonical paths, and so does `input`, unless it is a device.
    pub fn around(input: Option<&Input>, allowed: &[PathBuf]) -> Self {
        let file = input.filter(|input| !input.is_device);
        Self {
            home: file.map(|file| parent(&file.path).into()),
            link: file.filter(|file| file.place != file.path).map(|file| file.place.clone()),
            working_directory: std::env::current_dir().ok(),
            allowed: allowed.into(),
            ..Self::default()
        }
    }

    pub(crate) fn of_known(self, form: &Form) -> Self {
        Self { known: true, working_directory: form.added_from.clone(), ..self }
    }

    pub fn admit_member(&mut self, name: &Path, path: &Path) {
        self.members.insert(tidy(name), path.into());
    }

    /// Opens the file that `from` names, after deciding by its name and its links that it may.
    pub(super) fn follow(&self, from: &Input, role: &str, name: &[u8]) -> Result<Input> {
        let name = Path::new(OsStr::from_bytes(name));
        // An archive is usually made from the directory that its data file is named from.
        let within = [Some(parent(&from.place).join(name)), (role == DATA_FILE).then(|| name.into())];
        let mut within = within.iter().flatten().map(|named| tidy(named));
        if let Some((named, member)) = within.find_map(|named| self.members.get_key_value(&named)) {
            return Ok(Input::open(member)?.at(named));
        }
        let beside = self.beside(from, name)?;
        // qemu looks for a data file in its working directory, and for anything else beside the image.
        let here = self.working_directory.as_ref().filter(|_| role == DATA_FILE).map(|here| here.join(name));
        let named = here.filter(|here| here.exists() && !here.is_dir()).unwrap_or_else(|| beside.clone());
        let refuse = |kind: Kind, why: String| {
            let kind = if self.known { Kind::Verification } else { kind };
            Err(kind.because(printable(&format!("{} has the {role} {}, {why}", from.name(), name.display()))))
        };
        if is_address(name) && named.symlink_metadata().is_err() {
            return refuse(Kind::Denied, "which is no local path; only local files are read".into());
        }
        let target = named.canonicalize();
        let judged = target.as_ref().map_or_else(|_| tidy(&named), Clone::clone);
        if !self.covers(&judged) && self.home.is_none() && target.is_err() {
            return refuse(
                Kind::Denied,
                "and has no directory to find it in; save the two side by side, and add the file".into(),
            );
        }
        if !self.covers(&judged) {
            let (judged, directory) = (judged.display(), parent(&judged).display());
            let or = match beside.canonicalize() {
                Ok(other) if target.as_ref().ok() != Some(&other) => format!(
                    ". That is the file that qemu would read from here; for {}, run this in the image's directory",
                    other.display()
                ),
                _ => String::new(),
            };
            return refuse(
                Kind::Denied,
                format!(
                    "and {judged} is hidden or outside the image's own directory; \
                     if you trust the image, give --allow-backing {directory}{or}"
                ),
            );
        }
        match target {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                refuse(Kind::NotFound, format!("which is missing; put it at {}", judged.display()))
            }
            target => Ok(Input::open(&target.on("read", &named)?)?.at(named)),
        }
    }

    /// As in qemu, a name counts from where `from` was named, and not from where a link leads. Only if nothing
    /// is there, so that qemu would fail, is it looked for beside the link's target.
    fn beside(&self, from: &Input, name: &Path) -> Result<PathBuf> {
        let home = self.home.as_deref().unwrap_or(Path::new(""));
        let mut named = home.join(parent(&from.place)).join(name);
        if self.link.as_ref() == Some(&from.place) && !named.exists() && home.join(name).exists() {
            named = home.join(name);
        }
        std::path::absolute(&named).on("read", &named)
    }

    pub(super) fn stamped_path(&self, part: &Input) -> PathBuf {
        if self.members.contains_key(&part.place) { &part.path } else { &part.place }.clone()
    }

    /// Hidden names do not count as the image's own, for the sake of an image that lies beside `.ssh`.
    fn covers(&self, path: &Path) -> bool {
        let is_plain = |within: &Path| within.iter().all(|name| !name.as_bytes().starts_with(b"."));
        let mut homes = self.home.as_deref().into_iter().chain(self.link.as_deref().map(parent));
        homes.any(|home| path.strip_prefix(home).is_ok_and(is_plain))
            || self.allowed.iter().any(|allowed| path.starts_with(allowed))
    }
}

/// Whether qemu would take the name for a protocol, as in `nbd://` or `json:`.
fn is_address(name: &Path) -> bool {
    name.iter().next().is_some_and(|first| first.as_bytes().contains(&b':'))
}

/// Resolves `.` and `..` without looking at the file system.
pub fn tidy(path: &Path) -> PathBuf {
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
