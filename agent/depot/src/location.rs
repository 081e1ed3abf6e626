//! Where a depot is, as a user writes it.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
};

use blockferry_common::net::web::WebAddress;
use blockferry_model::{
    failure::{Failure, Kind, OnFile, Result},
    names::printable,
};
use reqwest::Url;

/// It is shown without its secrets.
#[derive(Clone)]
pub enum Location {
    Directory(PathBuf),
    Site(WebAddress),
    /// The prefix is empty, or ends in a slash.
    Bucket {
        name: String,
        prefix: String,
    },
    Registry {
        host: String,
        repository: String,
    },
}

impl Location {
    pub fn directory(path: &Path) -> Result<Self> {
        std::path::absolute(path).map(Self::Directory).on("find", path)
    }

    /// The text that gives it again, in any working directory. It may hold a password.
    pub fn in_full(&self) -> String {
        match self {
            Self::Site(address) => address.0.to_string(),
            Self::Directory(path) => path.display().to_string(),
            Self::Bucket { name, prefix } => format!("s3://{name}/{prefix}"),
            Self::Registry { .. } => self.to_string(),
        }
    }
}

impl FromStr for Location {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        let wrong = |advice: &str| Kind::Usage.because(advice);
        let Some((scheme, rest)) = text.trim().split_once("://") else {
            if text.is_empty() {
                return Err(wrong("a depot is a directory, or an s3://, oci://, http:// or https:// URL"));
            }
            return Self::directory(text.as_ref());
        };
        let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
        let path = path.trim_matches('/');
        let made_of = |text: &str, punctuation: &str| {
            text.starts_with(|first: char| first.is_ascii_alphanumeric() || first == '[')
                && text.chars().all(|each| each.is_ascii_alphanumeric() || punctuation.contains(each))
        };
        match scheme.to_lowercase().as_str() {
            "http" | "https" => WebAddress::parse(text.as_ref())?
                .map(Self::Site)
                .ok_or_else(|| wrong("the URL cannot be read")),
            "file" => (Url::parse(text).ok().and_then(|url| url.to_file_path().ok()).map(Self::Directory))
                .ok_or_else(|| wrong("write a directory as a path, or as file:///PATH")),
            "s3" if made_of(host, ".-_") && path.split('/').all(|part| ![".", ".."].contains(&part)) => {
                let prefix = if path.is_empty() { String::new() } else { format!("{path}/") };
                Ok(Self::Bucket { name: host.into(), prefix })
            }
            "s3" => Err(wrong(
                "write a bucket as s3://BUCKET or s3://BUCKET/PREFIX, and its server in AWS_ENDPOINT_URL",
            )),
            "oci"
                if made_of(host, ".-_:[]")
                    && path.split('/').all(|part| made_of(part, ".-_"))
                    && path == path.to_lowercase() =>
            {
                Ok(Self::Registry { host: host.into(), repository: path.into() })
            }
            "oci" => Err(wrong(
                "write a registry as oci://HOST/REPOSITORY, in small letters and with no tag; `docker login` gives the password",
            )),
            _ => Err(wrong("a depot's URL begins with s3://, oci://, http:// or https://")),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self {
            Self::Directory(path) => path.display().to_string(),
            Self::Site(address) => address.to_string(),
            Self::Bucket { name, prefix } => format!("s3://{name}/{prefix}"),
            Self::Registry { host, repository } => format!("oci://{host}/{repository}"),
        };
        formatter
            .write_str(&printable(text.strip_suffix('/').filter(|rest| !rest.is_empty()).unwrap_or(&text)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_read_as_people_write_it_and_shown_without_secrets() {
        let cases = [
            ("/mnt/usb/", "/mnt/usb"),
            ("file:///mnt/my%20drive", "/mnt/my drive"),
            ("S3://disks", "s3://disks"),
            ("s3://disks/a b/c/", "s3://disks/a b/c"),
            ("oci://[::1]:5000/team/disks/", "oci://[::1]:5000/team/disks"),
            ("https://me:secret@cdn.example/disks/?key=secret", "https://cdn.example/disks"),
        ];
        for (text, shown) in cases {
            let location: Location = text.parse().unwrap();
            assert_eq!(location.to_string(), shown);
            assert_eq!(location.in_full().parse::<Location>().unwrap().in_full(), location.in_full());
        }
        let wrong = [
            "",
            "s3://",
            "s3://key:secret@disks",
            "s3://a/../b",
            "oci://host",
            "oci://host/a:tag",
            "oci://host/A",
            "gs://a",
        ];
        for text in wrong {
            let failure = text.parse::<Location>().err().expect(text);
            assert!(failure.kind == Kind::Usage && !failure.message.contains("secret"), "{failure}");
        }
    }
}
