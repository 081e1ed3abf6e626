//! One holder's file, which is kept open only while the process has descriptors to spare.
//!
//! A plan may read from more images than a process may have files open. The first holders take a [`Seat`]. The others
//! are opened as they are read, and only the latest few stay open.

use std::{collections::VecDeque, path::PathBuf, sync::Arc};

use blockferry_disk as disk;
use blockferry_disk::{Disk, Form, Format, Stamp};
use blockferry_model::failure::Result;
use parking_lot::Mutex;

use crate::seat::Seat;

const MOST_RECENT: usize = 8;

pub(crate) struct OpenFile {
    pub(crate) path: PathBuf,
    form: Form,
    /// Reads that hang are given up, whatever its storage.
    wary: bool,
    /// The stamp that its record vouches for. A cluster image has none.
    pub(crate) stamp: Option<Stamp>,
    seated: Option<(Arc<dyn Disk>, Seat)>,
}

/// The files with no seat that were read last, latest first.
#[derive(Default)]
pub(crate) struct Recent(Mutex<VecDeque<Opened>>);

type Opened = (PathBuf, Arc<dyn Disk>);

impl OpenFile {
    /// Opens it once even if it gets no seat, so that a holder which is of no use is found out at the start.
    pub(crate) fn new(path: PathBuf, form: Form, stamp: Option<Stamp>, wary: bool) -> Result<Self> {
        // qemu takes a few connections, and a file for its complaints.
        let descriptors = if form.format == Format::Raw { 1 } else { 8 };
        let disk = disk::open_as(&path, &form, wary)?;
        Ok(Self { seated: Seat::take(descriptors).map(|seat| (disk.into(), seat)), path, form, wary, stamp })
    }

    pub(crate) fn seated(&self) -> Option<&dyn Disk> {
        self.seated.as_ref().map(|(disk, _)| &**disk)
    }

    pub(crate) fn disk(&self, recent: &Recent) -> Result<Arc<dyn Disk>> {
        if let Some((disk, _)) = &self.seated {
            return Ok(disk.clone());
        }
        let known = recent.0.lock().iter().find(|(path, _)| *path == self.path).map(|(_, disk)| disk.clone());
        let disk =
            known.map_or_else(|| disk::open_as(&self.path, &self.form, self.wary).map(Arc::from), Ok)?;
        let mut recent = recent.0.lock();
        recent.retain(|(path, _)| *path != self.path);
        recent.push_front((self.path.clone(), disk.clone()));
        recent.truncate(MOST_RECENT);
        Ok(disk)
    }
}
