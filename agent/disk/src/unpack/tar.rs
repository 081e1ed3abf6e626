//! Reads the files of a tar, which an OVA and a Vagrant box are too.

use std::io::BufRead;

use blockferry_model::failure::{Failure, Kind, Result};

use super::{
    archive::Extraction,
    stream::{Stream, failure},
    tar_member::Member,
};
use crate::is_tar_header;

const BLOCK: usize = 512;
/// Where a header says what kind of entry it is.
const KIND_AT: usize = 156;
const LABEL: u8 = b'V';
/// The rest of a file that began in another volume.
const CONTINUED: u8 = b'M';

pub(super) fn extract(stream: &mut Stream, into: &mut Extraction) -> Result<()> {
    // The tar crate fails on a label, whose size is blank.
    if is_tar_header(stream.head()?) && stream.head()?[KIND_AT] == LABEL {
        stream.bytes.consume(BLOCK);
    }
    let name = stream.name.clone();
    let read = entries(stream, into);
    match read {
        // The tar crate has no kind of error for an archive that ends early.
        Err(Failure { kind: Kind::Verification, .. }) if stream.bytes.ran_out => {
            return Err(failure(&name, std::io::ErrorKind::UnexpectedEof.into()));
        }
        read => read?,
    }
    if stream.bytes.ran_out {
        into.warnings
            .push(format!("{name} lacks the mark that ends a tar, so it may be cut short between two files"));
    }
    stream.drain()
}

fn entries(stream: &mut Stream, into: &mut Extraction) -> Result<()> {
    let name = &stream.name;
    let failed = |error| failure(name, error);
    for entry in tar::Archive::new(&mut stream.bytes).entries().map_err(failed)? {
        let entry = entry.map_err(failed)?;
        let kind = entry.header().entry_type();
        if kind.as_byte() == CONTINUED {
            return Err(Kind::Usage
                .because(format!("{name} is one volume of a split tar; unpack them all with tar -M")));
        }
        if kind.is_file() || kind.is_gnu_sparse() || kind.is_contiguous() {
            let member = Member::new(entry).map_err(failed)?;
            into.take(&member.name.clone(), member)?;
        }
    }
    Ok(())
}
