//! What to call images in a table or a drawing.

use std::collections::HashMap;

use blockferry_model::names::printable;
use blockferry_proto::NamedImage;

/// An image's name, with the start of its uuid where the name alone would not tell it from the others.
pub(crate) fn labels(images: &[NamedImage]) -> Vec<String> {
    let mut uses = HashMap::new();
    images.iter().for_each(|image| *uses.entry(image.name()).or_insert(0) += 1);
    let label = |image: &NamedImage| {
        let short = image.id.get(..8).unwrap_or(&image.id);
        printable(&match &image.name {
            None => short.into(),
            Some(name) if uses[name.as_str()] > 1 => format!("{name} {short}"),
            Some(name) => name.clone(),
        })
    };
    images.iter().map(label).collect()
}
