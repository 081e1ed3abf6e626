//! Finds the image that a user means.

use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::SiteName,
};

use super::{
    images, rollout_rows,
    rows::{ImageRow, TagRow},
    transaction::Transaction,
};

/// Reads `reference` as a uuid, a tag, a name or a prefix, in that order.
pub(crate) fn resolve(txn: &mut Transaction, reference: &str) -> Result<ImageId> {
    resolve_among(txn, reference, &mut None)
}

/// The same for a site, at which a tag names what the last move that reached it did.
pub(crate) fn resolve_at(txn: &mut Transaction, reference: &str, site: Option<&SiteName>) -> Result<ImageId> {
    if let (Some(site), Ok(tag), Err(_)) = (site, reference.parse(), reference.parse::<ImageId>())
        && let Some(reach) = txn.get::<TagRow>(&tag)?.and_then(|row| row.at(site))
    {
        return Ok(reach.image);
    }
    resolve(txn, reference)
}

pub(crate) fn resolve_all(txn: &mut Transaction, references: &[String]) -> Result<Vec<ImageId>> {
    let mut images = None;
    references.iter().map(|reference| resolve_among(txn, reference, &mut images)).collect()
}

/// `images` keeps the table of images once it has had to be read.
fn resolve_among(
    txn: &mut Transaction,
    reference: &str,
    images: &mut Option<Vec<(ImageId, ImageRow)>>,
) -> Result<ImageId> {
    if let Ok(image) = reference.parse() {
        return Ok(image);
    }
    if let Ok(tag) = reference.parse()
        && let Some(row) = txn.get::<TagRow>(&tag)?
    {
        return rollout_rows::ensure_not_withdrawn(txn, &tag, &row).map(|()| row.image);
    }
    let images = match images {
        Some(images) => &*images,
        None => images.insert(txn.all()?),
    };
    let fitting = |fits: &dyn Fn(&ImageId, &ImageRow) -> bool| -> Vec<_> {
        images
            .iter()
            .filter(|(image, row)| fits(image, row))
            .map(|(image, row)| (row.added, *image))
            .collect()
    };
    let (mut found, prefix) =
        (fitting(&|_, row| row.description.answers_to(reference)), reference.to_lowercase());
    // Any publisher can give a name, so one must not take over the prefix that commands print.
    if (found.is_empty() && !prefix.is_empty()) || prefix.len() >= ImageId::SHORT {
        found.extend(fitting(&|image, row| {
            image.to_string().starts_with(&prefix) && !row.description.answers_to(reference)
        }));
    }
    found.sort_unstable();
    match found[..] {
        [] => Err(images::unknown(reference.chars().take(300).collect::<String>())),
        [(_, image)] => Ok(image),
        _ => {
            let newest: Vec<_> =
                found.iter().rev().take(5).map(|(added, image)| format!("{image} ({added})")).collect();
            let (count, newest) = (found.len(), newest.join(", "));
            Err(Kind::Usage.because(format!(
                "{reference} is ambiguous: it fits {count} images; give the uuid, such as {newest}"
            )))
        }
    }
}
