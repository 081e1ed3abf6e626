//! What IMAGE means where no tracker says.

use blockferry_library::Library;
use blockferry_model::{failure::Result, ids::ImageId};

/// Finds an image by what the library alone knows: its tag paths, names, and if so allowed, prefixes.
pub(crate) fn find(library: &Library, reference: &str, by_prefix: bool) -> Result<Option<ImageId>> {
    let records = library.records.inventory()?.records;
    let by_tag = library.tags.images()?.into_iter().find(|(tag, _)| tag.as_str() == reference);
    // Any publisher can give a name, and only the tracker can tell that one hides no image's short uuid.
    let like_uuid = reference.len() >= ImageId::SHORT
        && reference.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
    let by_name = records
        .iter()
        .filter(|(_, record)| !like_uuid && record.description.answers_to(reference))
        .max_by_key(|(_, record)| record.added);
    let prefixed: Vec<_> = records.keys().filter(|image| image.to_string().starts_with(reference)).collect();
    let only = if let [only] = prefixed[..] { Some(only) } else { None };
    let by_name_or_prefix =
        by_name.map(|(image, _)| image).or(only.filter(|_| by_prefix && !reference.is_empty()));
    Ok(by_tag.map(|(_, image)| image).or(by_name_or_prefix.copied()))
}
