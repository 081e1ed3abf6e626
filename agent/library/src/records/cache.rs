//! Spares a daemon parsing records that have not changed. It looks at all of them every few seconds.

use std::{collections::HashMap, fs, path::Path, sync::Arc};

use blockferry_disk::Stamp;
use blockferry_model::{
    failure::{OnFile, Result},
    ids::ImageId,
};
use parking_lot::Mutex;
use rayon::prelude::*;

use super::Record;
use crate::directory::stored::{self, Unread};

/// Fewer records than this are not worth waking other threads for.
const RECORDS_PER_THREAD: usize = 256;

type Parsed = HashMap<ImageId, (Stamp, Arc<Record>)>;
type Read = (ImageId, Result<Arc<Record>, Unread>);

/// Each record with the stamp that its file had before it was read. Other processes change records, so a stamp is
/// compared on every use. Readers share it, and each leaves a new one.
#[derive(Default)]
pub(crate) struct Cache(Mutex<Arc<Parsed>>);

impl Cache {
    /// Every record in `folder`, in no order.
    pub(crate) fn read_all(&self, folder: &Path) -> Result<Vec<Read>> {
        let (before, mut kept) = (self.0.lock().clone(), Parsed::new());
        let (mut records, mut changed) = (Vec::new(), Vec::new());
        for entry in fs::read_dir(folder).on("read", folder)? {
            let entry = entry.on("read", folder)?;
            let name = entry.file_name();
            let Some(image) = name.to_str().and_then(|name| name.strip_suffix(".json")?.parse().ok()) else {
                continue;
            };
            let stamp =
                entry.metadata().ok().filter(fs::Metadata::is_file).map(|metadata| Stamp::from(&metadata));
            match before.get(&image) {
                Some((then, record)) if Some(*then) == stamp => {
                    records.push((image, Ok(record.clone())));
                    kept.insert(image, (*then, record.clone()));
                }
                _ => changed.push((image, entry.path(), stamp.filter(|stamp| stamp.is_settled()))),
            }
        }
        let parsed =
            changed.par_iter().with_min_len(RECORDS_PER_THREAD).map(|(_, path, _)| stored::read_json(path));
        for (parsed, &(image, _, stamp)) in parsed.collect::<Vec<_>>().into_iter().zip(&changed) {
            let Some(read) = parsed.transpose().map(|read| read.map(Arc::<Record>::new)) else { continue };
            kept.extend(stamp.zip(read.as_ref().ok().cloned()).map(|entry| (image, entry)));
            records.push((image, read));
        }
        *self.0.lock() = kept.into();
        Ok(records)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unchanged_record_is_parsed_once_and_any_change_is_seen_at_once() {
        let (folder, cache, image) =
            (tempfile::tempdir().unwrap(), Cache::default(), ImageId(uuid::Uuid::nil()));
        let path = folder.path().join(format!("{image}.json"));
        let write = |added: u64| {
            let mut record = serde_json::to_value(Record::default()).unwrap();
            (record["version"], record["added"]) = (1.into(), added.into());
            fs::write(&path, record.to_string()).unwrap();
        };
        let read = || cache.read_all(folder.path()).unwrap().pop().and_then(|(_, record)| record.ok());
        write(1000);
        Stamp::from(&path.metadata().unwrap()).settle();
        assert!(Arc::ptr_eq(&read().unwrap(), &read().unwrap()));
        // These have the same length and inode, and many fall within one tick of the file system's clock.
        for added in 1001..1200 {
            write(added);
            assert_eq!(read().unwrap().added.0, added);
        }
        fs::remove_file(&path).unwrap();
        assert_eq!(read(), None);
    }
}
