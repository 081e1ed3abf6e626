//! `tracker matrix`.

use blockferry_common::cli::table;
use blockferry_model::{
    block::bytes_in,
    failure::{Malformed, Result, ensure, required},
    units::{count, size},
};
use blockferry_proto::{
    SharedBlocks, SurveyRequest, status,
    status::Call,
    survey_part::{Heading, Part},
};
use serde::Serialize;

use super::roster::{ClusterDocument, Roster};
use crate::{
    analysis::overlap::{fraction, percent},
    cli::session::Session,
};

/// Rows in a table, unless another number is asked for.
const ROWS: u64 = 25;

/// Show which blocks the images share, largest clusters first
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tracker matrix\n  tracker matrix web:stable --pairs")]
pub(in crate::cli) struct Matrix {
    /// Show only what involves one of these images
    #[arg(value_name = "IMAGE")]
    images: Vec<String>,

    /// Show how alike each two images are, rather than the clusters
    #[arg(long)]
    pairs: bool,

    /// The most rows to show [default: 25, and all with --json]
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

/// These lists can have millions of entries, so they are not built as a `Value`.
#[derive(Serialize)]
struct Document<'a> {
    totals: Totals,
    #[serde(flatten)]
    rows: Rows<'a>,
}

#[derive(Serialize)]
struct Totals {
    images: usize,
    clusters: u64,
    data: u64,
    distinct: u64,
    catalog: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Rows<'a> {
    Clusters(Vec<ClusterDocument<'a>>),
    Pairs(Vec<Pair<'a>>),
}

#[derive(Serialize)]
struct Pair<'a> {
    images: [&'a str; 2],
    blocks: u64,
    similarity: Option<f64>,
    /// The part of each image that the other has.
    shares: [Option<f64>; 2],
}

impl Matrix {
    pub(in crate::cli) async fn run(self, session: &Session) -> Result<()> {
        let limit = self.limit.or((!session.output.is_json()).then_some(ROWS));
        let request = SurveyRequest { images: self.images, pairs: self.pairs, limit };
        let mut parts = session.tracker().await?.analysis().survey(request).reply().await?;
        let (mut heading, mut rows) = (None, Vec::new());
        while let Some(part) = status::next(&mut parts).await? {
            match required(part.part)? {
                Part::Heading(part) => heading = Some(part),
                Part::Rows(part) => rows.extend(part.rows),
            }
        }
        let Heading { images, blocks, data, distinct, catalog, clusters, matches } = required(heading)?;
        ensure(images.len() == blocks.len(), "its lists of images differ in length")?;
        let totals = Totals { images: images.len(), clusters, data, distinct, catalog };
        let roster = Roster::new(images, rows.iter().flat_map(|row| &row.images))?;
        let listed = match self.pairs {
            true => {
                Rows::Pairs(rows.iter().map(|row| pair(&roster, &blocks, row)).collect::<Result<_, _>>()?)
            }
            false => Rows::Clusters(roster.cluster_documents(&rows)),
        };
        if session.output.is_json() {
            return session.output.print(&Document { totals, rows: listed }, "");
        }

        if totals.images == 0 {
            return session.output.print(&(), "No images. `agent add FILE` adds one.");
        }
        let mut text = format!(
            "{} with {} of data, of which {} is distinct, in {}. The catalog takes {}.\n\n",
            count(totals.images as u64, "image"),
            size(data),
            size(distinct),
            count(clusters, "cluster"),
            size(catalog)
        );
        text += &match listed {
            Rows::Pairs(_) if matches == 0 => "No two of these images share a block.".into(),
            _ if rows.is_empty() => String::new(),
            Rows::Pairs(pairs) => pair_table(&roster, &rows, &pairs),
            Rows::Clusters(_) => roster.cluster_table(&rows),
        };
        if matches > rows.len() as u64 {
            text += &format!(
                "\n\nThese are {} of {matches}. Name images to narrow them down, or raise --limit.",
                rows.len()
            );
        }
        session.output.print(&(), &text)
    }
}

fn pair<'a>(roster: &'a Roster, sizes: &[u64], row: &SharedBlocks) -> Result<Pair<'a>, Malformed> {
    let places: [u32; 2] = row.images[..].try_into().map_err(|_| Malformed("a pair is not of two images"))?;
    let sizes = places.map(|place| sizes[place as usize]);
    Ok(Pair {
        images: places.map(|place| roster.id(place)),
        blocks: row.blocks,
        similarity: fraction(row.blocks, (sizes[0] + sizes[1]).saturating_sub(row.blocks)),
        shares: sizes.map(|size| fraction(row.blocks, size)),
    })
}

fn pair_table(roster: &Roster, rows: &[SharedBlocks], pairs: &[Pair]) -> String {
    let row = |(row, pair): (&SharedBlocks, &Pair)| {
        let [first, second] = [0, 1].map(|side| roster.label(row.images[side]));
        vec![
            first,
            second,
            percent(pair.similarity),
            size(bytes_in(pair.blocks)),
            percent(pair.shares[0]),
            percent(pair.shares[1]),
        ]
    };
    table(
        &["FIRST", "SECOND", ">SIMILARITY", ">SHARED", ">OF FIRST", ">OF SECOND"],
        rows.iter().zip(pairs).map(row),
    )
}
