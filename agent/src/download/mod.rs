//! Fetches a file from a web server: whole, or not at all. It knows nothing of disks or libraries.

mod attempt;
mod checksum;

use std::{io::Read, path::Path, time::Duration};

use blockferry_common::net::web::{Patience, WebAddress};
use blockferry_library::PartialDownload;
use blockferry_model::failure::{Failure, Kind, OnFile, Result};
pub(crate) use checksum::Checksum;
use tokio_util::sync::CancellationToken;

/// Its calls block.
pub(crate) struct Download<'a> {
    pub(crate) checksum: Option<&'a Checksum>,
    /// Where what has arrived is kept, from run to run. Other files there are left alone.
    pub(crate) directory: &'a Path,
    /// How long to keep trying without progress.
    pub(crate) retry_for: Duration,
    /// Is told how many bytes are there, and of how many.
    pub(crate) progress: &'a dyn Fn(u64, Option<u64>),
    pub(crate) stop: &'a CancellationToken,
}

/// The file is deleted when this is dropped.
pub(crate) struct Downloaded {
    partial: PartialDownload,
    pub(crate) warning: Option<String>,
}

impl Downloaded {
    pub(crate) fn path(&self) -> &Path {
        self.partial.path()
    }
}

impl Download<'_> {
    pub(crate) fn fetch(&self, address: &WebAddress) -> Result<Downloaded> {
        // A signed URL has another query each time. Only a checksum can tell that it is still the same file.
        let key = match self.checksum {
            Some(checksum) => format!("{address} {checksum}"),
            None => address.without_password(),
        };
        let mut partial = PartialDownload::claim(self.directory, &key)?;
        let mut is_inherited = partial.length() > 0;
        loop {
            let is_delimited = self.complete(address, &mut partial).map_err(|failure| {
                let failure = failure.during(format!("cannot download {address}"));
                let is_kept = partial.save().is_ok() && partial.resume_point().is_some();
                let advice =
                    if is_kept { "; what has arrived is kept for the next run of this command" } else { "" };
                failure.kind.because(format!("{failure}{advice}"))
            })?;
            match self.check(&partial, &address.to_string()) {
                Err(failure) if failure.kind == Kind::Verification => {
                    partial.start_over(None)?;
                    // What an earlier run left may have been at fault, and not the server.
                    if !std::mem::take(&mut is_inherited) {
                        return Err(failure);
                    }
                }
                checked => {
                    checked?;
                    let warning = (!is_delimited && self.checksum.is_none()).then(|| {
                        format!(
                            "{address} came with no length, so a cut would not have shown; give --checksum"
                        )
                    });
                    return Ok(Downloaded { partial: partial.disposable(), warning });
                }
            }
        }
    }

    /// Keeps a stream in the same way, so that none of it is used before all of it has been checked.
    pub(crate) fn spool(&self, mut stream: impl Read, name: &str) -> Result<Downloaded> {
        let (mut partial, mut buffer) =
            (PartialDownload::claim(self.directory, name)?.disposable(), vec![0; 1 << 16]);
        while let length @ 1.. = stream.read(&mut buffer).on("read", name.as_ref())? {
            ensure_running(self.stop)?;
            partial.append(&buffer[..length])?;
            (self.progress)(partial.length(), None);
        }
        partial.save()?;
        self.check(&partial, name).map(|()| Downloaded { partial, warning: None })
    }

    fn check(&self, partial: &PartialDownload, name: &str) -> Result<()> {
        self.checksum.map_or(Ok(()), |checksum| checksum.check(partial.path(), name, self.stop))
    }

    /// Says whether the server marked where the file ends.
    fn complete(&self, address: &WebAddress, partial: &mut PartialDownload) -> Result<bool> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Kind::Other.because(error))?;
        let persist = async {
            let mut patience = Patience::new(self.retry_for);
            loop {
                match attempt::run(address, partial, &mut patience, self.progress).await {
                    Ok(is_delimited) => return partial.save().map(|()| is_delimited),
                    Err(setback) => {
                        let pause = patience.pause_after(setback)?;
                        partial.save()?;
                        tokio::time::sleep(pause).await;
                    }
                }
            }
        };
        let result = runtime.block_on(self.stop.run_until_cancelled(persist));
        // A name server that does not answer must not be waited for.
        runtime.shutdown_background();
        result.unwrap_or_else(|| Err(stopped()))
    }
}

fn stopped() -> Failure {
    Kind::Interrupted.because("stopped")
}

fn ensure_running(stop: &CancellationToken) -> Result<()> {
    if stop.is_cancelled() { Err(stopped()) } else { Ok(()) }
}
