//! The certificates that have been enrolled. They too are noted beside the key, so that renewals outlive the catalog.

use std::path::PathBuf;

use blockferry_common::net::Serial;
use blockferry_model::failure::Result;

use super::{
    Authority, Register,
    register::{names_in, read_note},
};
use crate::catalog::rows::Certificate;

const RENEWABLE: &str = "renewable";

impl Authority {
    fn issued_folder(&self) -> PathBuf {
        self.directory.join("issued")
    }

    pub(crate) fn note_issued(&self, Certificate { identity, renewal, .. }: &Certificate) -> Result<()> {
        self.note(Register::Enrolled, &identity.name, identity.issued)?;
        let kind = if renewal.is_some() { RENEWABLE } else { "fixed" };
        self.write_note(&self.issued_folder(), &identity.serial().to_string(), &format!("{kind} {identity}"))
    }

    pub(crate) fn issued(&self, serial: Serial) -> Result<Option<Certificate>> {
        read_note(&self.issued_folder().join(serial.to_string()), |text| {
            let (kind, identity) = text.split_once(' ')?;
            Some(Certificate::new(identity.parse().ok()?, kind == RENEWABLE))
        })
    }

    pub(crate) fn all_issued(&self) -> Result<Vec<Certificate>> {
        names_in(&self.issued_folder())?
            .into_iter()
            .filter_map(|serial| self.issued(serial).transpose())
            .collect()
    }
}
