//! The names of documents. They suit a FAT drive, a URL and a registry's tags alike.

use blockferry_model::{ids::ImageId, names::TagName};

use super::Name;

/// A registry's tag has up to 128 characters, the folder among them.
const LONGEST_NAME: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Folder {
    Images,
    Tags,
    History,
}

impl Folder {
    pub(crate) fn name(self) -> &'static str {
        ["images", "tags", "history"][self as usize]
    }
}

/// A path with no extension.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(String);

impl Key {
    pub(crate) fn contents() -> Self {
        Self("depot".into())
    }

    pub(crate) fn pruning() -> Self {
        Self("pruning".into())
    }

    pub(crate) fn image(image: ImageId) -> Self {
        Self(format!("{}/{image}", Folder::Images.name()))
    }

    pub(crate) fn of_tag(folder: Folder, tag: &TagName) -> Self {
        let escape = |byte: u8| if is_plain(byte) { char::from(byte).into() } else { format!("_{byte:02x}") };
        let mut name: String = tag.as_str().bytes().map(escape).collect();
        if name.len() > LONGEST_NAME {
            name = format!("__{}", Name::of(tag.as_str().as_bytes()));
        }
        Self(format!("{}/{name}", folder.name()))
    }

    /// For a name in a listing. None if it is no document's, like the `._` files that macOS leaves.
    pub(crate) fn listed(folder: Folder, name: &str) -> Option<Self> {
        let fits = match folder {
            Folder::Images => name.parse::<ImageId>().is_ok_and(|image| image.to_string() == name),
            Folder::Tags | Folder::History => {
                name.starts_with(|first| first != '.')
                    && name.bytes().all(|byte| is_plain(byte) || byte == b'_')
            }
        };
        fits.then(|| Self(format!("{}/{name}", folder.name())))
    }

    /// Within its folder.
    pub(crate) fn name(&self) -> String {
        self.0.rsplit('/').next().unwrap_or_default().into()
    }

    pub(crate) fn path(&self) -> String {
        format!("{}.json", self.0)
    }

    pub(crate) fn in_registry(&self) -> String {
        self.0.replace('/', ".")
    }
}

fn is_plain(byte: u8) -> bool {
    matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-')
}
