//! The digest that a publisher gives beside a file.

use std::{fmt, fs::File, io::Read, path::Path, str::FromStr};

use blockferry_model::failure::{Failure, Kind, OnFile, Result};
use ring::digest::{Algorithm, Context, SHA256, SHA512};
use tokio_util::sync::CancellationToken;

static ALGORITHMS: [(&str, &Algorithm); 2] = [("sha256", &SHA256), ("sha512", &SHA512)];

/// Of a file as it is, packed or not.
#[derive(Clone)]
pub(crate) struct Checksum {
    name: &'static str,
    algorithm: &'static Algorithm,
    digest: Vec<u8>,
}

impl Checksum {
    /// `name` is what to call the file.
    pub(crate) fn check(&self, path: &Path, name: &str, stop: &CancellationToken) -> Result<()> {
        let mut file = File::open(path).on("read", path)?;
        let (mut context, mut buffer) = (Context::new(self.algorithm), vec![0; 1 << 20]);
        while let length @ 1.. = file.read(&mut buffer).on("read", path)? {
            super::ensure_running(stop)?;
            context.update(&buffer[..length]);
        }
        let found = Self { digest: context.finish().as_ref().into(), ..*self };
        if found.digest == self.digest {
            return Ok(());
        }
        Err(Kind::Verification.because(format!(
            "{name} has the checksum {found}, and not {self}; see that both are of the same release"
        )))
    }
}

impl FromStr for Checksum {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (given, digits) = text.split_once(':')?;
            let &(name, algorithm) =
                ALGORITHMS.iter().find(|known| given.trim().eq_ignore_ascii_case(known.0))?;
            let digest =
                hex::decode(digits.trim()).ok().filter(|digest| digest.len() == algorithm.output_len())?;
            Some(Self { name, algorithm, digest })
        };
        parse().ok_or_else(|| Kind::Usage.because("write sha256: and 64 hex digits, or sha512: and 128"))
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.name, hex::encode(&self.digest))
    }
}
