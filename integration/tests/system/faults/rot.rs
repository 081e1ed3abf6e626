//! Damage that nothing short of reading the file reveals.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
};

use blockferry_integration::disk;
use serde_json::json;

use super::audit::records;

/// Inverts one byte of an image's file, as a failing disk would. No program can set a change time back, so
/// the library's record is given the new one instead, under the locks that keep a daemon from looking.
pub(super) fn rot(library: &Path, image: &str, offset: u64) {
    let _locks = ["sync", "records"].map(|name| {
        let lock = File::options().append(true).create(true).open(library.join("locks").join(name)).unwrap();
        lock.lock().unwrap();
        lock
    });
    let mut record = records(library).remove(image).unwrap();
    let (path, mut byte) = (library.join(record["files"][0]["path"].as_str().unwrap()), [0]);
    File::open(&path).unwrap().read_exact_at(&mut byte, offset).unwrap();
    disk::patch(&path, offset, &[!byte[0]]);

    let (now, stamp) = (path.metadata().unwrap(), &mut record["files"][0]["stamp"]);
    stamp["modified"] = json!([now.mtime(), now.mtime_nsec()]);
    stamp["changed"] = json!([now.ctime(), now.ctime_nsec()]);
    let rewritten = library.join("rewritten");
    fs::write(&rewritten, record.to_string()).unwrap();
    fs::rename(rewritten, library.join(format!("records/{image}.json"))).unwrap();
}
