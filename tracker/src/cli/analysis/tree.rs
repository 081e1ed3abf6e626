//! `tracker tree`.

use blockferry_common::cli::parse_share;
use blockferry_model::failure::{Malformed, Result};
use blockferry_proto::{GetTreeRequest, status::Call};
use serde_json::json;

use super::roster::Roster;
use crate::{
    analysis::{
        overlap::fraction,
        tree::{Distance, Drawing, Forest, Join, Measure},
    },
    cli::session::Session,
};

/// Show which images are clones of each other
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tracker tree\n  tracker tree --by content --format dot | dot -Tsvg >tree.svg"
)]
pub(in crate::cli) struct Tree {
    /// The images to compare [default: all]
    #[arg(value_name = "IMAGE")]
    images: Vec<String>,

    /// What to count as a difference
    #[arg(long, value_enum, default_value_t = Measure::Offset)]
    by: Measure,

    /// Keep images apart that differ in more than this share of what either has [default: 90%]
    #[arg(long, value_name = "PERCENT", value_parser = parse_share)]
    unrelated: Option<f64>,

    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    /// For Graphviz
    Dot,
    /// For programs that draw family trees
    Newick,
}

impl Tree {
    pub(in crate::cli) async fn run(self, session: &Session) -> Result<()> {
        if session.output.is_json() {
            session.warn_unused(&["format"], "--json has a form of its own");
        }
        let request = GetTreeRequest {
            images: self.images,
            by_content: self.by == Measure::Content,
            unrelated: self.unrelated,
        };
        let tree = session.tracker().await?.analysis().get_tree(request).reply().await?;
        let joins = tree.joins.iter().map(|join| Join {
            closest: [join.first as usize, join.second as usize],
            distance: Distance { differing: join.differing, either: join.either },
        });
        let forest = Forest::new(tree.images.len(), &joins.collect::<Vec<_>>())
            .ok_or(Malformed("its joins make no tree"))?;
        let roster = Roster::new(tree.images, [])?;

        let id = |image: usize| roster.id(image as u32);
        let join = |(Join { closest, distance }, _): (Join, _)| json!({"closest": closest.map(id), "distance": distance.differing, "share": fraction(distance.differing, distance.either)});
        let document = |&root: &usize| {
            let mut nodes: Vec<_> = forest.walk(root).collect();
            nodes.sort_unstable();
            let joins: Vec<_> = nodes.into_iter().filter_map(|node| forest.fork(node)).map(join).collect();
            json!({"images": forest.leaves(root).map(id).collect::<Vec<_>>(), "joins": joins})
        };
        let drawing = Drawing {
            forest: &forest,
            labels: &roster.labels,
            apart: &|distance| self.by.describe(distance),
        };
        let text = match self.format {
            Format::Text if forest.roots.is_empty() => "The library has no images.".into(),
            Format::Text => drawing.text(),
            Format::Dot => drawing.dot(),
            Format::Newick => drawing.newick(),
        };
        session.output.print(
            &json!({"unit": self.by.unit(), "trees": forest.roots.iter().map(document).collect::<Vec<_>>()}),
            &text,
        )
    }
}
