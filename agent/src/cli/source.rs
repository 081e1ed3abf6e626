//! Makes what was given as FILE ready to be added: downloads a URL, and holds anything against `--checksum`.

use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
};

use blockferry_common::net::web::WebAddress;
use blockferry_disk::{Input, Stamp};
use blockferry_host::task::blocking;
use blockferry_library::STANDARD_INPUT;
use blockferry_model::{
    failure::{Kind, Result},
    names::{ImageName, printable},
};
use tokio_util::sync::CancellationToken;

use super::{Session, progress::Display};
use crate::{
    agent::Agent,
    download::{Checksum, Download, Downloaded},
};

/// Whether it is neither standard input nor meant as a URL.
pub(super) fn is_local(given: &Path) -> bool {
    !is_standard_input(given) && matches!(WebAddress::parse(given.as_os_str()), Ok(None))
}

/// With none of a URL's secrets.
pub(super) fn shown(given: &Path) -> String {
    match WebAddress::parse(given.as_os_str()) {
        Ok(Some(address)) => address.to_string(),
        _ => given.display().to_string(),
    }
}

/// What was downloaded is deleted with it.
pub(super) struct Source {
    /// It may be a URL with secrets.
    pub(super) given: PathBuf,
    pub(super) file_name: String,
    content: Content,
}

enum Content {
    Unchecked,
    /// A local file, with the stamp that it had before it was checked.
    Checked(Stamp),
    Downloaded(Downloaded),
}

impl Source {
    pub(super) async fn prepare(
        session: &Session,
        agent: &Agent,
        given: &Path,
        checksum: Option<Checksum>,
    ) -> Result<Self> {
        let address = WebAddress::parse(given.as_os_str())?;
        let local_name = || given.file_name().unwrap_or_default().to_string_lossy().into();
        let file_name = printable(&address.as_ref().map_or_else(local_name, WebAddress::file_name));
        if is_standard_input(given) {
            // The shell may have opened a file for it.
            let file = || Input::open(Path::new("/dev/stdin")).ok().map(|file| file.at(STANDARD_INPUT));
            blocking(move || file().map_or(Ok(()), |file| file.ensure_idle())).await?;
        }
        if address.is_none() && checksum.is_none() {
            return Ok(Self { given: given.into(), file_name, content: Content::Unchecked });
        }
        // A wrong address or credentials must not wait for a download.
        if !session.is_alone() {
            session.patience.persist(|| agent.registrar.sync()).await?;
        }
        let (path, directory, retry_for) =
            (given.to_owned(), agent.library.partials.downloads(), session.retry_for);
        let stop = CancellationToken::new();
        let _stop = stop.clone().drop_guard();
        let content = blocking(move || {
            let display = Display::default();
            let progress = &|done, all| display.downloading(done, all);
            let download = Download {
                checksum: checksum.as_ref(),
                directory: &directory,
                retry_for,
                progress,
                stop: &stop,
            };
            Content::obtain(&download, address, path)
        })
        .await?;
        if let Content::Downloaded(Downloaded { warning: Some(warning), .. }) = &content {
            session.output.warn(warning);
        }
        Ok(Self { given: given.into(), file_name, content })
    }

    /// For messages.
    pub(super) fn name(&self) -> String {
        if is_standard_input(&self.given) { STANDARD_INPUT.into() } else { printable(&shown(&self.given)) }
    }

    pub(super) fn image_name(&self) -> Option<ImageName> {
        self.file_name.parse().ok().filter(|_| !is_standard_input(&self.given))
    }

    /// The file to read in place of what was given, and its name.
    pub(super) fn download(&self) -> Option<(PathBuf, String)> {
        let Content::Downloaded(downloaded) = &self.content else { return None };
        Some((downloaded.path().into(), self.name()))
    }

    /// Fails if what has been added may not be what was checked.
    pub(super) fn finish(self) -> Result<()> {
        match self.content {
            Content::Checked(stamp) if Input::open(&self.given)?.stamp()? != stamp => Err(Kind::Verification
                .because(format!(
                    "{} changed after its checksum was taken; try again once nothing writes to it",
                    self.name()
                ))),
            _ => Ok(()),
        }
    }
}

impl Content {
    fn obtain(download: &Download, address: Option<WebAddress>, path: PathBuf) -> Result<Self> {
        Ok(match (address, download.checksum) {
            (Some(address), _) => Self::Downloaded(download.fetch(&address)?),
            (None, Some(checksum)) if !is_standard_input(&path) => {
                let input = Input::open(&path)?;
                input.ensure_idle()?;
                let stamp = input.stamp()?;
                stamp.settle();
                checksum.check(&path, &input.name(), download.stop)?;
                Self::Checked(stamp)
            }
            // Adding it says to pipe a disk in.
            _ if std::io::stdin().is_terminal() => Self::Unchecked,
            _ => Self::Downloaded(download.spool(std::io::stdin().lock(), STANDARD_INPUT)?),
        })
    }
}

pub(super) fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-")
}
