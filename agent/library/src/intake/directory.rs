//! Picks the disks out of a directory's files.

use std::{collections::HashSet, path::PathBuf};

use blockferry_disk as disk;
use blockferry_disk::{Content, Declared, Input, Recognition, Scope, identify, recognise};

use super::earlier::as_named;
use crate::intake::Intake;

impl Intake {
    /// Leaves out the extents and data files of others, which are no disks by themselves, and puts layers after
    /// what may be their parents. Text, such as a checksum list, is left out too, each with a warning.
    pub fn disks_among(
        &self,
        files: Vec<PathBuf>,
        declared: Option<Declared>,
    ) -> (Vec<PathBuf>, Vec<String>) {
        let (mut pieces, mut layers, mut warnings) = (HashSet::new(), HashSet::new(), Vec::new());
        for path in &files {
            // What is wrong with a file is reported when it is added.
            let Ok(input) = Input::named(path).map(|input| as_named(input, path)) else { continue };
            match self
                .added_paths
                .get(&input.path, declared)
                .and_then(|earlier| identify(&input, earlier.declared))
            {
                Ok(Content::Disk(format)) => {
                    let parts = disk::parts(&input, format, &Scope::around(Some(&input), &[]));
                    let parts = parts
                        .into_iter()
                        .filter(|part| !part.is_disk)
                        .filter_map(|part| part.path.canonicalize().ok());
                    pieces.extend(parts.filter(|part| *part != input.path));
                }
                Ok(Content::Layer) => drop(layers.insert(path.clone())),
                Err(_) if let Ok(Recognition::Text(what)) = recognise(&input) => {
                    warnings.push(format!("left out {}, which is {what}", input.name()));
                    pieces.insert(input.path);
                }
                _ => {}
            }
        }
        let mut disks: Vec<_> = files
            .into_iter()
            .filter(|path| !path.canonicalize().is_ok_and(|path| pieces.contains(&path)))
            .collect();
        disks.sort_by_key(|path| layers.contains(path));
        (disks, warnings)
    }
}
