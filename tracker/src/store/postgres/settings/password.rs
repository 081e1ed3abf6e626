//! PostgreSQL's password file: lines of `host:port:database:user:password`, where `*` fits anything.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use blockferry_model::failure::{OnFile, Result};

use crate::store::postgres::servers::Server;

/// The password on the first line that fits.
pub(super) fn find(file: &Path, server: &Server, database: &str, user: &str) -> Result<Option<String>> {
    let Ok(metadata) = fs::metadata(file) else { return Ok(None) };
    if metadata.permissions().mode() & 0o077 != 0 {
        tracing::warn!("{} is not used, since others can read it; give it mode 0600", file.display());
        return Ok(None);
    }
    let text = fs::read_to_string(file).on("read", file)?;
    let port = server.port.to_string();
    let fits = |fields: &Vec<String>| {
        let host = if server.is_local() && fields[0] == "localhost" { "localhost" } else { &server.host };
        fields
            .iter()
            .zip([host, &port, database, user])
            .all(|(field, wanted)| field == "*" || field == wanted)
    };
    let lines = text.trim_start_matches('\u{feff}').lines().filter(|line| !line.starts_with('#'));
    let mut lines = lines.map(fields).filter(|fields| fields.len() >= 5);
    Ok(lines.find(fits).map(|mut fields| fields.swap_remove(4)))
}

fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}
