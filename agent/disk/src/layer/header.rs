//! A layer's `key: value` lines, and what they say about the image that it makes.

use std::str::FromStr;

use blockferry_model::{
    block::MAX_SIZE,
    failure::{Failure, Kind, Result},
    ids::ImageId,
    manifest::Seal,
};

pub(super) const PARENT: &str = "Parent";
pub(super) const SIZE: &str = "Size";
pub(super) const SEAL: &str = "Seal";
pub(super) const RECORDS: &str = "Records";
pub(super) const NAME: &str = "Name";
pub(super) const VOLUME_SIZE: &str = "Volume size";
pub(super) const DELTA_BLOCKS: &str = "Delta blocks";

/// lvdiff's words, and qcow2-img's as it spells them. Where a layer also has ours, those count.
const OTHER_PARENTS: [&str; 2] = ["Backing volumeUUID", "parrent_id"];
const OTHER_SIZES: [&str; 2] = [VOLUME_SIZE, "virtual_size"];
const ACTUAL_SIZE: &str = "actual_size";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// As the layer's author names it.
    pub parent: Option<String>,
    pub name: Option<String>,
    pub size: Option<u64>,
    /// Only a layer of ours has one.
    pub seal: Option<Seal>,
    /// How many records there are, or how many bytes they write. Either shows a cut between two.
    pub records: Option<u64>,
    pub data: Option<u64>,
}

impl Header {
    /// Takes in one line. The error is what is wrong with it.
    pub(super) fn learn(&mut self, line: &str) -> Result<(), &'static str> {
        // lvdiff writes YAML, which folds a long value over indented lines and quotes an odd one.
        if line.starts_with(' ') {
            return Ok(());
        }
        let (key, value) = line.split_once(':').filter(|pair| is_key(pair.0)).ok_or("is not `key: value`")?;
        let value = value.trim().trim_matches(['"', '\'']);
        let size = || {
            value.parse().ok().filter(|&size| size <= MAX_SIZE).ok_or("gives no size in bytes up to 256 TiB")
        };
        let number = || value.parse().map_err(|_| "gives no number");
        match key {
            _ if value.is_empty() => {}
            PARENT => self.parent = Some(value.into()),
            _ if OTHER_PARENTS.contains(&key) && self.parent.is_none() => self.parent = Some(value.into()),
            NAME => self.name = Some(value.into()),
            SIZE => self.size = Some(size()?),
            _ if OTHER_SIZES.contains(&key) && self.size.is_none() => self.size = Some(size()?),
            RECORDS => self.records = Some(number()?),
            DELTA_BLOCKS if self.records.is_none() => self.records = Some(number()?),
            ACTUAL_SIZE => self.data = Some(number()?),
            SEAL => hex::decode_to_slice(value, &mut self.seal.insert(Seal::default()).0)
                .map_err(|_| "gives no seal")?,
            _ => {}
        }
        Ok(())
    }

    /// The image to apply the layer to, from what the user gave and what the header says.
    pub fn choose_parent(&self, given: Option<ImageId>, layer: &str) -> Result<Option<ImageId>> {
        let is_ours = |image: &ImageId| image.0.get_version_num() == 8;
        let named = self.parent.as_ref().and_then(|parent| parent.parse().ok()).filter(is_ours);
        let wrong = |why: String| {
            Err(Kind::Verification.because(format!("wrong parent: {layer} {why}; leave out --parent")))
        };
        match (given, named, &self.parent) {
            (Some(given), Some(named), _) if given != named => {
                wrong(format!("is a layer over {named}, not {given}"))
            }
            (Some(_), _, None) if self.seal.is_some() => wrong("is a whole image, and has none".into()),
            (None, None, Some(parent)) => Err(Kind::Usage.because(format!(
                "{layer} calls its parent {parent:?}, which is not one image that the tracker knows; name the image with --parent"
            ))),
            _ => Ok(given.or(named)),
        }
    }
}

/// The first dialect has no spaces in its keys.
fn is_key(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && text.chars().all(|each| each.is_ascii_alphanumeric() || each == '_' || each == ' ')
}

/// A line that a user adds to a header, given as `KEY=VALUE`.
#[derive(Clone, Debug)]
pub struct Field {
    pub key: String,
    pub(super) value: String,
}

impl FromStr for Field {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        let is_line = text.len() <= 1024 && !text.chars().any(char::is_control);
        let Some((key, value)) = text.split_once('=').filter(|pair| is_line && is_key(pair.0)) else {
            return Err(Kind::Usage
                .because("use KEY=VALUE on one line, with a key of letters, digits and underscores"));
        };
        let own = [PARENT, SIZE, SEAL, RECORDS, DELTA_BLOCKS, ACTUAL_SIZE];
        if [&own[..], &OTHER_PARENTS, &OTHER_SIZES].concat().contains(&key) {
            return Err(Kind::Usage.because(format!("{key} follows from the images, and cannot be set")));
        }
        Ok(Self { key: key.into(), value: value.into() })
    }
}
