//! The images in the catalog: one is here for as long as some library holds it.

use std::collections::BTreeSet;

use blockferry_model::{
    block::{Checksum, blocks_in, bytes_in},
    failure::{Failure, Kind, Result, ensure},
    ids::{ImageId, LibraryId},
    image::Description,
    manifest::Root,
    runs::Run,
    time::Timestamp,
};
use blockferry_planner::matrix::{BlockId, BlockSet, ImageNumber, Layout};
use serde::{Deserialize, Serialize};

use super::{Counters, Marks, Transaction, row, tags::TagRow};

const RUNS_PER_ROW: usize = 16_384;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ImageRow {
    pub(crate) number: ImageNumber,
    pub(crate) root: Root,
    /// The bytes that are not zeros.
    pub(crate) data: u64,
    pub(super) checksum: Checksum,
    pub(crate) description: Description,
    pub(crate) added: Timestamp,
    pub(super) holders: BTreeSet<LibraryId>,
}
row!(ImageRow, Images, by ImageId);

#[derive(Serialize, Deserialize)]
pub(crate) struct Numbered(pub(crate) ImageId);
row!(Numbered, ImageNumbers, by ImageNumber);

#[derive(Serialize, Deserialize)]
pub(super) struct LayoutPart(Vec<Run<BlockId>>);
row!(LayoutPart, Layouts, by(ImageNumber, u64));

fn unknown(reference: impl std::fmt::Display) -> Failure {
    Kind::NotFound.because(format!("no such file or image: {reference}; `agent list` shows the images"))
}

impl Transaction<'_> {
    pub(crate) fn image(&mut self, image: ImageId) -> Result<ImageRow> {
        self.get(&image)?.ok_or_else(|| unknown(image))
    }

    pub(crate) fn layout(&self, image: ImageNumber) -> Result<Layout> {
        Ok(self.all_under::<LayoutPart>(&image)?.into_iter().flat_map(|(_, part)| part.0).collect())
    }

    /// Reads `reference` as a uuid, a tag, a name or a prefix, in that order.
    pub(crate) fn resolve(&mut self, reference: &str) -> Result<ImageId> {
        self.resolve_among(reference, &mut None)
    }

    pub(crate) fn resolve_all(&mut self, references: &[String]) -> Result<Vec<ImageId>> {
        let mut images = None;
        references.iter().map(|reference| self.resolve_among(reference, &mut images)).collect()
    }

    /// `images` keeps the table of images once it has had to be read.
    fn resolve_among(
        &mut self,
        reference: &str,
        images: &mut Option<Vec<(ImageId, ImageRow)>>,
    ) -> Result<ImageId> {
        if let Ok(image) = reference.parse() {
            return Ok(image);
        }
        if let Ok(tag) = reference.parse()
            && let Some(tag) = self.get::<TagRow>(&tag)?
        {
            return Ok(tag.image);
        }
        let images = match images {
            Some(images) => &*images,
            None => images.insert(self.all()?),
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
            [] => Err(unknown(reference.chars().take(300).collect::<String>())),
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

    /// Makes a column for an image whose manifest is stored. The caller gives it a holder and writes its row.
    pub(super) fn admit_image(&mut self, counters: &mut Counters, root: Root) -> Result<ImageRow> {
        let summary =
            self.use_nodes(root.top.map(|top| top.name), 1)?.into_values().next().unwrap_or_default();
        let end = root.start() + summary.reach;
        ensure(end.0 <= blocks_in(root.size), "a manifest's spans lie past the end of its image")?;
        let (number, (_, layout)) = (counters.next_image, self.walk(&root, Marks::Names)?);
        counters.next_image.0 += 1;
        self.clusterize(counters, number, &BlockSet::of(&layout))?;
        for (part, runs) in (0..).zip(layout.iter().as_slice().chunks(RUNS_PER_ROW)) {
            self.put(&(number, part), &LayoutPart(runs.into()));
        }
        self.put(&number, &Numbered(root.image()));
        Ok(ImageRow {
            number,
            root,
            data: bytes_in(summary.blocks) - end.offset().saturating_sub(root.size),
            checksum: summary.checksum,
            description: Description::default(),
            added: Timestamp::now(),
            holders: BTreeSet::new(),
        })
    }

    /// Takes out an image that has left its last library. Its nodes and ids are reclaimed later.
    pub(super) fn retire_image(&mut self, image: ImageId, row: &ImageRow) -> Result<()> {
        let layout = self.layout(row.number)?;
        self.declusterize(row.number, &BlockSet::of(&layout))?;
        (0..layout.len().div_ceil(RUNS_PER_ROW) as u64)
            .for_each(|part| self.delete::<LayoutPart>(&(row.number, part)));
        self.delete::<Numbered>(&row.number);
        self.delete::<ImageRow>(&image);
        self.use_nodes(row.root.top.map(|top| top.name), -1).map(drop)
    }
}
