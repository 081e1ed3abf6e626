//! What most tests start from: a tracker, a development site, and ways to add more.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use blockferry_integration::{Daemon, Lab, Program, Site, disk, wait_until};
use serde_json::Value;

/// Each cluster's images, and how many blocks it has.
pub(crate) type Matrix = BTreeMap<BTreeSet<String>, u64>;

pub(crate) struct Fleet {
    /// A site with no daemon, as a CI runner is.
    pub(crate) dev: Site,
    /// Commands that are given on the tracker's machine.
    pub(crate) production: Site,
    pub(crate) tracker: Daemon,
    pub(crate) lab: Lab,
}

impl Fleet {
    pub(crate) fn new() -> Self {
        Self::with_options(&[])
    }

    /// The options are those of `tracker serve`.
    pub(crate) fn with_options(options: &[&str]) -> Self {
        let lab = crate::lab();
        let tracker = lab.tracker().args(options).start();
        let production = lab.site_in(tracker.directory().join("library"), "production", &tracker.url());
        Self { dev: lab.site("dev", &tracker.url()), production, tracker, lab }
    }

    pub(crate) fn site(&self, name: &str) -> Site {
        self.lab.site(name, &self.tracker.url())
    }

    /// A site, and its running daemon.
    pub(crate) fn served(&self, name: &str) -> (Site, Daemon) {
        let site = self.site(name);
        let daemon = site.daemon().start();
        (site, daemon)
    }

    /// Writes a disk and adds it at `dev`.
    #[track_caller]
    pub(crate) fn build(&self, name: &str, bytes: &[u8]) -> String {
        self.dev.add(&self.lab.disk(name, bytes))
    }

    /// The same, and pushes it to production.
    #[track_caller]
    pub(crate) fn release(&self, name: &str, bytes: &[u8]) -> String {
        image_of(&self.dev.push(self.lab.disk(name, bytes)))
    }

    #[track_caller]
    pub(crate) fn matrix(&self) -> Matrix {
        matrix_at(&self.dev)
    }

    /// Waits until the catalog keeps nothing of any image.
    #[track_caller]
    pub(crate) fn wait_until_reclaimed(&self) {
        wait_until("the catalog to be reclaimed", || {
            let rows = &self.dev.tracker(["check"]).json()["rows"];
            let lasting = ["meta", "libraries", "sites", "transfers", "tags", "tag_moves"];
            rows.as_object().unwrap().iter().all(|(table, rows)| lasting.contains(&&**table) || rows == 0)
        });
    }
}

/// The matrix, as a site's tracker shows it.
#[track_caller]
pub(crate) fn matrix_at(site: &Site) -> Matrix {
    let shown = site.tracker(["matrix"]).json();
    let cluster = |cluster: &Value| (strings(&cluster["images"]), cluster["blocks"].as_u64().unwrap());
    let matrix: Matrix = list(&shown["clusters"]).iter().map(cluster).collect();
    assert_eq!(matrix.len(), list(&shown["clusters"]).len(), "two clusters have the same images");
    matrix
}

/// An `agent` command whose arguments have no spaces.
pub(crate) fn agent(site: &Site, line: &str) -> Program {
    site.agent(line.split(' '))
}

#[track_caller]
pub(crate) fn image_of(result: &Value) -> String {
    result["image"].as_str().unwrap().into()
}

/// One of the figures of a push or a pull.
#[track_caller]
pub(crate) fn bytes(result: &Value, figure: &str) -> usize {
    result["bytes"][figure].as_u64().unwrap() as usize
}

#[track_caller]
pub(crate) fn list(array: &Value) -> &[Value] {
    array.as_array().unwrap()
}

#[track_caller]
pub(crate) fn strings(array: &Value) -> BTreeSet<String> {
    list(array).iter().map(|text| text.as_str().unwrap().into()).collect()
}

/// The warnings of a result, less the one that every made-up disk gets for having no file system.
#[track_caller]
pub(crate) fn warnings(result: &Value) -> Vec<&str> {
    let all = list(&result["warnings"]).iter().map(|warning| warning.as_str().unwrap());
    all.filter(|warning| !warning.starts_with("found no partition table")).collect()
}

/// The bytes that a site gives for an image.
#[track_caller]
pub(crate) fn streamed(site: &Site, image: &str) -> Vec<u8> {
    site.agent(["reconstitute", image, "--output", "-"]).succeeds().stdout
}

/// The files in one folder of a library.
pub(crate) fn files_in(site: &Site, folder: &str) -> Vec<PathBuf> {
    disk::files_under(&site.library().join(folder))
}

/// All that a library keeps because of images.
pub(crate) fn contents(site: &Site) -> Vec<PathBuf> {
    let mut files = disk::files_under(site.library());
    files.retain(|file| !file.ends_with("library.json") && !file.parent().unwrap().ends_with("locks"));
    files
}

/// The matrix of these images, each a list of block labels, found the slow way.
pub(crate) fn naive_matrix<'a>(images: impl IntoIterator<Item = (&'a String, &'a Vec<u64>)>) -> Matrix {
    let mut owners = BTreeMap::<u64, BTreeSet<String>>::new();
    for (image, labels) in images {
        for &label in labels.iter().filter(|&&label| label != 0) {
            owners.entry(label).or_default().insert(image.clone());
        }
    }
    let mut matrix = Matrix::new();
    owners.into_values().for_each(|images| *matrix.entry(images).or_default() += 1);
    matrix
}
