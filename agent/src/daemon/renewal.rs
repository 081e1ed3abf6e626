//! Keeps a daemon's credentials good: it has them renewed, and takes a file that has been replaced.

use std::{
    convert::Infallible,
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_common::net::{
    Credentials, Dialer, Identity, Keyring, Right, enrollment, enrollment::Issued, pem,
};
use blockferry_host::{durable, task::blocking};
use blockferry_model::{
    failure::{Kind, Result},
    time::Timestamp,
};

/// In the library, for a daemon that cannot write its own file, or was given text.
const SPARE: &str = "credentials.pem";
const LOOK_EVERY: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(60 * 60);
/// With less than this left, a renewal that fails is worth a warning.
const SOON: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// Takes the renewal of these credentials that a daemon has left in its library, if there is a later one.
pub(crate) fn resume(keyring: &Keyring, library: &Path) {
    let Identity { expires, .. } = &keyring.current().identity;
    if let Ok(renewed) = Credentials::read(&library.join(SPARE))
        && is_renewal(&renewed, &keyring.current())
        && renewed.identity.expires > *expires
    {
        keyring.replace(renewed);
    }
}

fn is_renewal(new: &Credentials, old: &Credentials) -> bool {
    (new.identity.serial(), new.authority) == (old.identity.serial(), old.authority)
}

#[derive(Clone)]
pub(crate) struct Renewal {
    pub(crate) dialer: Dialer,
    pub(crate) keyring: Keyring,
    /// None if the credentials were given as text.
    pub(crate) file: Option<PathBuf>,
    pub(crate) library: PathBuf,
}

impl Renewal {
    pub(crate) async fn run(&self) -> Infallible {
        tokio::join!(self.keep_renewing(), self.watch_file()).0
    }

    /// The tracker knows how long a life is, and so says when a renewal is due.
    async fn keep_renewing(&self) -> Infallible {
        let mut told = None;
        loop {
            let (current, mut changes) = (self.keyring.current(), self.keyring.changes());
            let left = current.identity.expires.since(Timestamp::now());
            let pause =
                if left.is_zero() { LONGEST_PAUSE } else { (left / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE) };
            if tokio::time::timeout(pause, changes.changed()).await.is_ok() {
                continue;
            }
            match self.renew(current).await {
                Ok(()) => told = None,
                Err(failure) if left > SOON || told.replace(failure.kind) == Some(failure.kind) => {}
                Err(failure) => tracing::warn!("cannot renew this site's credentials: {failure}"),
            }
        }
    }

    async fn renew(&self, current: Credentials) -> Result<()> {
        let Some(Issued { credentials, pem }) = enrollment::renew(&self.dialer, current.authority).await?
        else {
            return Ok(());
        };
        if !is_renewal(&credentials, &self.keyring.current()) {
            return Ok(());
        }
        tracing::info!("this site's credentials are renewed until {}", credentials.identity.expires);
        self.keyring.replace(credentials);
        let this = self.clone();
        blocking(move || {
            this.keep(&pem, &current)
                .map_err(|failure| failure.during("the renewal will not outlast a restart"))
        })
        .await
    }

    /// A file that an operator has filled with other credentials meanwhile is theirs.
    fn keep(&self, pem: &str, renewed: &Credentials) -> Result<()> {
        let write = |path: &Path| durable::write("credentials.renew", path, pem.as_bytes(), 0o600);
        let file = self.file.as_ref().and_then(|file| file.canonicalize().ok());
        let file = file.filter(|file| {
            is_ours_alone(file) && Credentials::read(file).is_ok_and(|there| is_renewal(&there, renewed))
        });
        if file.is_some_and(|file| write(&file).is_ok()) { Ok(()) } else { write(&self.library.join(SPARE)) }
    }

    async fn watch_file(&self) -> Infallible {
        let mut seen = None;
        loop {
            let Some(file) = self.file.clone() else { return std::future::pending().await };
            tokio::time::sleep(LOOK_EVERY).await;
            let this = self.clone();
            seen = blocking(move || {
                let text = pem::read(&file).ok();
                if text.is_some()
                    && text != seen
                    && let Err(failure) = Credentials::read(&file).and_then(|new| this.take(new))
                {
                    tracing::warn!("keeping the credentials that are in use: {failure}");
                }
                text
            })
            .await;
        }
    }

    fn take(&self, new: Credentials) -> Result<()> {
        let (current, Identity { name, expires, .. }) = (self.keyring.current(), &new.identity);
        if is_renewal(&new, &current) && *expires <= current.identity.expires {
            return Ok(());
        }
        if *name != current.identity.name {
            return Err(Kind::Denied
                .because(format!("the new ones are for {name}, and not for {}", current.identity.name)));
        }
        new.identity.require(Right::Receive).and(new.identity.check_expiry())?;
        tracing::info!("taking the credentials {}", new.identity.serial());
        self.keyring.replace(new);
        Ok(())
    }
}

/// Replacing any other file would take it from its owner, or from the group that reads it.
fn is_ours_alone(file: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    file.metadata()
        .is_ok_and(|file| file.uid() == rustix::process::geteuid().as_raw() && file.mode() & 0o777 == 0o600)
}
