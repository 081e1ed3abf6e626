//! The library's totals, with its clusters or its pairs of images.

use blockferry_model::failure::Result;
use blockferry_proto::{
    SurveyPart, SurveyRequest,
    survey_part::{Heading, Part, Rows},
};

use crate::{
    analysis::overlap::{Pairs, Share, fraction},
    catalog::{Catalog, census},
};

/// A message ends once its rows name this many images.
const PLACES_PER_MESSAGE: usize = 1 << 16;

pub(super) fn answer(catalog: &Catalog, request: &SurveyRequest) -> Result<Vec<SurveyPart>> {
    let (asked, distinct, columns, census) = catalog.read(|txn| {
        let (asked, columns) = (census::chosen_columns(txn, &request.images)?, census::all_columns(txn)?);
        let census = census::take(txn, &columns)?;
        Ok((asked, census::distinct_bytes(txn, &columns, &census)?, columns, census))
    })?;
    let mut involved = vec![false; columns.len()];
    for asked in &asked {
        involved[columns.partition_point(|column| column.row.number < asked.row.number)] = true;
    }
    let mut blocks = vec![0; columns.len()];
    census
        .shares
        .iter()
        .for_each(|share| share.images.iter().for_each(|&image| blocks[image as usize] += share.size));
    let clusters = census.shares.len() as u64;
    let mut rows =
        if request.pairs { pairs(&Pairs::of(columns.len(), &census.shares)) } else { census.shares };
    rows.retain(|row| row.images.iter().any(|&image| involved[image as usize]));

    let heading = Heading {
        images: columns.iter().map(Into::into).collect(),
        blocks,
        data: columns.iter().map(|column| column.row.data).sum(),
        distinct,
        catalog: catalog.store().view()?.size()?,
        clusters,
        matches: rows.len() as u64,
    };
    let (mut parts, mut places) = (vec![Part::Heading(heading)], 0);
    for row in rows.into_iter().take(request.limit.map_or(usize::MAX, |limit| limit as usize)) {
        places += row.images.len();
        match parts.last_mut() {
            Some(Part::Rows(part)) if places <= PLACES_PER_MESSAGE => part.rows.push(row.into()),
            _ => {
                places = row.images.len();
                parts.push(Part::Rows(Rows { rows: vec![row.into()] }));
            }
        }
    }
    Ok(parts.into_iter().map(|part| SurveyPart { part: Some(part) }).collect())
}

/// Those that share anything, most alike first.
fn pairs(blocks: &Pairs) -> Vec<Share> {
    let all = (0..blocks.images()).flat_map(|b| (0..b).map(move |a| (a, b)));
    let similarity =
        |(a, b)| Some((fraction(blocks.both(a, b), blocks.either(a, b)).filter(|&share| share > 0.0)?, a, b));
    let mut pairs: Vec<_> = all.filter_map(similarity).collect();
    pairs.sort_by(|one, other| other.0.total_cmp(&one.0));
    pairs
        .into_iter()
        .map(|(_, a, b)| Share { images: vec![a as u32, b as u32], size: blocks.both(a, b) })
        .collect()
}
