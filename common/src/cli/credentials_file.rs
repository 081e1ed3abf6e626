//! Where a command puts the credentials that it has made.

use std::path::{Path, PathBuf};

use blockferry_host::durable;
use blockferry_model::{
    failure::{Kind, Result},
    names::SiteName,
};
use serde_json::json;

use super::Output;
use crate::net::{Identity, Role, enrollment::Issued};

/// None is standard output.
pub struct CredentialsFile(Option<PathBuf>);

impl CredentialsFile {
    /// Fails now if it could not be written, since a token can be spent only once.
    pub fn new(path: Option<PathBuf>, name: &SiteName, force: bool) -> Result<Self> {
        let path = path.unwrap_or_else(|| format!("{name}.pem").into());
        if path == Path::new("-") {
            return Ok(Self(None));
        }
        if path.is_dir() || (path.exists() && !force) {
            let path = path.display();
            return Err(Kind::Usage
                .because(format!("{path} exists; give --force to overwrite a file, or another --output")));
        }
        durable::temporary(durable::parent(&path), 0o600).map(|_| Self(Some(path)))
    }

    /// The file that is there now.
    pub fn replaced(&self) -> Option<&Path> {
        self.0.as_deref().filter(|path| path.exists())
    }

    /// `whose` follows the role in what is printed.
    pub fn write(&self, Issued { credentials, pem }: &Issued, whose: &str, output: Output) -> Result<()> {
        let identity @ Identity { name, role, expires, .. } = &credentials.identity;
        let mut document = json!({
            "name": name, "role": role, "expires": expires.to_string(), "serial": identity.serial().to_string(),
            "authority": credentials.authority.to_string(), "warnings": [],
        });
        let Some(path) = &self.0 else {
            document["credentials"] = pem.as_str().into();
            return output.print(&document, pem);
        };
        durable::write("enroll.write", path, pem.as_bytes(), 0o600)?;
        document["path"] = path.display().to_string().into();
        let article = if *role == Role::Admin { "an" } else { "a" };
        output.print(
            &document,
            &format!("wrote {}: {name} is {article} {role}{whose} until {expires}", path.display()),
        )
    }
}
