//! Each target takes any bytes, and panics if a promise is broken. `integration/scripts/fuzz` makes what they begin with.

mod guest;
mod patches;

use std::{fs, path::Path};

pub type Target = Box<dyn FnMut(&[u8])>;

/// `directory` is the one that the script has filled.
pub fn target(name: &str, directory: &Path) -> Target {
    match name {
        "guest" => guest::target(files(&directory.join("disks"))),
        "streams" => patches::streams(files(&directory.join("old"))),
        "parcel" => {
            let (target, seeds) =
                patches::parcel(files(&directory.join("old")), files(&directory.join("new")));
            for (number, seed) in seeds.iter().enumerate() {
                fs::write(directory.join(format!("parcel/seed-{number}")), seed)
                    .expect("the corpus can be written");
            }
            target
        }
        _ => panic!("{name} is none of parcel, streams and guest"),
    }
}

/// In the order of their names.
fn files(directory: &Path) -> Vec<Vec<u8>> {
    let mut paths =
        Vec::from_iter(fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()));
    assert!(!paths.is_empty(), "{} has no files", directory.display());
    paths.sort();
    paths.iter().map(|path| fs::read(path).expect("a seed can be read")).collect()
}
