//! A line of releases, each held against the one before.

use std::collections::HashMap;

use blockferry_model::{
    block::Fingerprint,
    failure::{Kind, Result, ensure},
    ids::ImageId,
    time::Timestamp,
};
use blockferry_proto::{Evolution, GetEvolutionRequest, evolution::Release};

use crate::{
    analysis::evolution::Content,
    catalog::{
        Transaction, census, images, references,
        rows::{ImageRow, stored_size},
        tags,
    },
};

pub(super) fn answer(txn: &mut Transaction, request: &GetEvolutionRequest) -> Result<Evolution> {
    ensure(!request.images.is_empty(), "it names no image")?;
    let (line, gone) = match history(txn, &request.images)? {
        Some(history) => history,
        None => (
            references::resolve_all(txn, &request.images)?.into_iter().map(|image| (image, None)).collect(),
            0,
        ),
    };
    let columns = census::columns(txn, &line.iter().map(|&(image, _)| image).collect::<Vec<_>>())?;
    let places: HashMap<_, _> = columns.iter().map(|column| column.image).zip(0..).collect();

    let (mut releases, mut layouts, mut before) = (Vec::new(), vec![0; columns.len()], Content::default());
    for (image, date) in line {
        let (place, row) = (places[&image], &columns[places[&image]].row);
        let layout = images::layout(txn, row.number)?;
        let (content, blocks) = (Content::of(&layout), layout.blocks());
        releases.push(Release {
            image: place as u32,
            date: date.unwrap_or(row.added).0,
            size: row.root.size,
            data: row.data,
            blocks,
            kept: before.found_in(&content),
            fresh: blocks - content.found_in(&before),
        });
        (layouts[place], before) = (stored_size(&layout), content);
    }
    let census = census::take(txn, &columns)?;
    Ok(Evolution {
        images: columns.iter().map(Into::into).collect(),
        releases,
        gone,
        data: columns.iter().map(|column| column.row.data).sum(),
        distinct: census::distinct_bytes(txn, &columns, &census)?,
        metadata: census.blocks() * Fingerprint::LEN as u64 + census.bitmaps + layouts.iter().sum::<u64>(),
        clusters: census.shares.into_iter().take(request.clusters as usize).map(Into::into).collect(),
    })
}

/// Images, each with the time at which a tag moved to it, if one did.
type Line = Vec<(ImageId, Option<Timestamp>)>;

/// If `references` is one tag: what it has named that the catalog still has, and how many more it has named.
fn history(txn: &mut Transaction, references: &[String]) -> Result<Option<(Line, u32)>> {
    let [reference] = references else { return Ok(None) };
    let moves = match reference.parse().and_then(|tag| tags::with_history(txn, Some(&tag), false)) {
        Err(failure) if matches!(failure.kind, Kind::Usage | Kind::NotFound) => return Ok(None),
        tags => tags?.into_iter().flat_map(|tag| tag.history).collect::<Vec<_>>(),
    };
    let rows = txn.get_many::<ImageRow>(moves.iter().map(|moved| &moved.to))?;
    let line: Line = moves
        .iter()
        .zip(rows)
        .filter(|(_, row)| row.is_some())
        .map(|(moved, _)| (moved.to, Some(moved.at)))
        .collect();
    let gone = moves.len() - line.len();
    Ok(Some((line, gone as u32)))
}
