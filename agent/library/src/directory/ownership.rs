//! Gives what is made in a library the library's owner and mode, whoever makes it and under whatever umask.

use std::{
    fs::{File, Metadata},
    io,
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
};

use rustix::{
    fs::{XattrFlags, fgetxattr, fsetxattr},
    process::{getegid, geteuid},
};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ownership {
    user: u32,
    group: u32,
    /// That of a file.
    mode: u32,
}

impl Ownership {
    /// That of a library whose `library.json` is this file.
    pub(crate) fn of(identity: &Metadata) -> Self {
        Self { user: identity.uid(), group: identity.gid(), mode: identity.mode() & 0o666 | 0o600 }
    }

    /// That of a new library in this directory. One that root makes in a user's directory is that user's.
    pub(crate) fn within(directory: &Metadata) -> Self {
        if geteuid().is_root() && directory.uid() != 0 {
            return Self { mode: directory.mode() & 0o644 | 0o600, ..Self::of(directory) };
        }
        Self { user: geteuid().as_raw(), group: getegid().as_raw(), mode: 0o600 }
    }

    /// Does what this user and this file system allow. The owner's own umask may give more than the library has.
    pub(crate) fn give(self, made: &File) {
        let Ok(metadata) = made.metadata() else { return };
        let searchable = if metadata.is_dir() { (self.mode & 0o444) >> 2 } else { 0 };
        let (mut mode, is_owner) = (self.mode | searchable, geteuid().as_raw() == self.user);
        if is_owner {
            mode |= metadata.mode() & 0o7777;
        } else {
            // Any other group than ours came from the directory, on purpose.
            let _ = fchown(made, None, (metadata.gid() == getegid().as_raw()).then_some(self.group));
            let _ = fchown(made, Some(self.user), None);
        }
        if mode != metadata.mode() & 0o7777 {
            let _ = made.set_permissions(PermissionsExt::from_mode(mode));
        }
    }
}

const ACL: &str = "system.posix_acl_access";
const ACL_VERSION: u32 = 2;
const READ: u16 = 4;
const NO_ID: u32 = u32::MAX;

/// The kinds of entry in an access control list, in the order that the kernel wants them in.
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// libvirt gives a backing file to qemu's user and group. This lets whoever can read it now go on doing so, by naming
/// them in its access control list. Where the file system has none, it lets everyone read if the `directory` that it
/// is in keeps out those who could not.
pub(crate) fn keep_readable(image: &File, directory: &Metadata) -> io::Result<()> {
    let metadata = image.metadata()?;
    let mode = metadata.mode();
    if mode & 0o004 != 0 {
        return Ok(());
    }
    let bits = |shift: u32| (mode >> shift & 0o7) as u16;
    let plain = || vec![(OWNER, NO_ID, bits(6)), (OWNING_GROUP, NO_ID, bits(3)), (OTHERS, NO_ID, bits(0))];
    let mut entries = read_acl(image).unwrap_or_else(plain);
    let group_reads = entries.iter().any(|&(kind, _, rights)| kind == OWNING_GROUP && rights & READ != 0);
    let (mut wanted, before) = (vec![(NAMED_USER, metadata.uid(), READ), (MASK, NO_ID, READ)], entries.len());
    wanted.extend(group_reads.then_some((NAMED_GROUP, metadata.gid(), READ)));
    wanted.retain(|new| !entries.iter().any(|old| (old.0, old.1) == (new.0, new.1)));
    entries.extend(wanted);
    if entries.len() == before {
        return Ok(());
    }
    entries.sort_unstable();
    let mut list = ACL_VERSION.to_le_bytes().to_vec();
    for (kind, id, rights) in entries {
        list.extend([&kind.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    match fsetxattr(image, ACL, &list, XattrFlags::empty()) {
        Err(_) if directory.mode() & 0o001 == 0 && (group_reads || directory.mode() & 0o010 == 0) => {
            image.set_permissions(PermissionsExt::from_mode(mode | 0o444))
        }
        set => Ok(set?),
    }
}

/// Each entry's kind, id and rights.
fn read_acl(file: &File) -> Option<Vec<(u16, u32, u16)>> {
    let mut list = vec![0; 1 << 16];
    let length = fgetxattr(file, ACL, &mut list[..]).ok()?;
    let entries = list[..length].strip_prefix(&ACL_VERSION.to_le_bytes())?.as_chunks::<8>().0.iter();
    let entry = |&[k0, k1, r0, r1, id @ ..]: &[u8; 8]| {
        (u16::from_le_bytes([k0, k1]), u32::from_le_bytes(id), u16::from_le_bytes([r0, r1]))
    };
    Some(entries.map(entry).collect())
}
