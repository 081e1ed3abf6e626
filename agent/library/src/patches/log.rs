//! One patch's file: records that one writer appends, and that any number of readers follow.
//!
//! A record is its length and its CRC-32, each in 4 bytes, and then its bytes. The log ends at the first that is not whole.

use std::{fs::File, io, os::unix::fs::FileExt, path::PathBuf};

use blockferry_host::space::free_bytes;

use super::{LEAST_FREE, MOST_BYTES};

const MOST_IN_ONE: u64 = MOST_BYTES / 2;
const LONGEST_RECORD: u32 = 16 << 20;

pub struct PatchLog {
    file: File,
    folder: PathBuf,
    /// Of the records that have been read or written.
    end: u64,
    is_writer: bool,
}

impl PatchLog {
    pub(super) fn new(file: File, folder: PathBuf) -> Self {
        Self { file, folder, end: 0, is_writer: false }
    }

    /// The next record, if there is one yet.
    pub fn read(&mut self) -> Option<Vec<u8>> {
        let mut header = [[0; 4]; 2];
        self.file.read_exact_at(header.as_flattened_mut(), self.end).ok()?;
        let [length, checksum] = header.map(u32::from_le_bytes);
        let mut record = (1..=LONGEST_RECORD).contains(&length).then(|| vec![0; length as usize])?;
        self.file
            .read_exact_at(&mut record, self.end + 8)
            .ok()
            .filter(|()| crc32fast::hash(&record) == checksum)?;
        self.end += 8 + u64::from(length);
        Some(record)
    }

    /// Becomes the one writer, unless another is. All records must then be read before one is appended.
    pub fn try_to_write(&mut self) -> bool {
        self.is_writer = self.is_writer || self.file.try_lock().is_ok();
        self.is_writer
    }

    /// Does nothing unless this is the writer. That stops being one when there is no more room.
    pub fn append(&mut self, parts: &[&[u8]]) {
        if self.is_writer
            && let Err(error) = self.write(parts)
        {
            tracing::debug!("the rest of a patch is not kept: {error}");
            self.is_writer = false;
            let _ = self.file.unlock();
        }
    }

    fn write(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        let (length, mut checksum) =
            (parts.iter().map(|part| part.len() as u64).sum::<u64>(), crc32fast::Hasher::new());
        if self.end + length > MOST_IN_ONE || free_bytes(&self.folder)? < LEAST_FREE + length {
            return Err(io::ErrorKind::StorageFull.into());
        }
        parts.iter().for_each(|part| checksum.update(part));
        let header = [length as u32, checksum.finalize()].map(u32::to_le_bytes);
        // What an earlier writer left unfinished goes.
        self.file.set_len(self.end)?;
        for part in [header.as_flattened()].iter().chain(parts) {
            self.file.write_all_at(part, self.end)?;
            self.end += part.len() as u64;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use blockferry_model::ids::ImageId;

    use crate::Library;

    #[test]
    fn one_writes_at_a_time_others_follow_and_the_next_writer_goes_on_from_the_last_whole_record() {
        let root = tempfile::tempdir().unwrap();
        let library = Library::open(root.path(), None, &"dev".parse().unwrap()).unwrap();
        let open = || library.patches.open(ImageId(uuid::Uuid::nil()), [7; 16]).unwrap();
        let (mut first, mut second) = (open(), open());
        assert!(first.try_to_write() && !second.try_to_write());
        second.append(&[b"not the writer"]);
        first.append(&[b"o", b"ne"]);
        first.append(&[b"torn"]);
        let path = fs::read_dir(root.path().join("patches")).unwrap().next().unwrap().unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(&path, bytes).unwrap();
        drop(first);

        assert!(second.try_to_write());
        assert_eq!([second.read(), second.read()], [Some(b"one".into()), None]);
        second.append(&[b"two"]);
        let mut third = open();
        assert_eq!(
            [third.read(), third.read(), third.read()],
            [Some(b"one".into()), Some(b"two".into()), None]
        );

        let newer = path.with_extension("v2");
        fs::write(&newer, "").unwrap();
        library.sweeper.sweep().unwrap();
        assert_eq!([path.exists(), newer.exists()], [false, true], "the library does not hold the image");
    }
}
