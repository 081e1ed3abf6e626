//! Lays out the heat map and the tree, which the templates draw as SVG.

use crate::analysis::{
    overlap::{Pairs, fraction, percent},
    tree::{self, Forest, Join, Measure},
};

/// The width that both are drawn to, and the part of it that is for names.
const WIDTH: usize = 540;
const NAMES: usize = 170;
/// Characters of a name that fit there.
const NAME_LENGTH: usize = 22;
const LARGEST_CELL: usize = 52;
const ROW: usize = 22;

pub(super) struct Label {
    pub(super) y: usize,
    pub(super) shown: String,
    pub(super) whole: String,
}

impl Label {
    /// Releases' names tend to differ at their ends, so a long one loses its middle.
    fn new(y: usize, whole: &str) -> Self {
        let mut shown: Vec<_> = whole.chars().collect();
        if shown.len() > NAME_LENGTH {
            shown.splice(NAME_LENGTH / 2 - 1..shown.len() - NAME_LENGTH / 2, ['…']);
        }
        Self { y, shown: shown.into_iter().collect(), whole: whole.into() }
    }
}

pub(super) struct HeatMap {
    pub(super) cell: usize,
    pub(super) side: usize,
    pub(super) labels: Vec<Label>,
    pub(super) cells: Vec<Cell>,
}

pub(super) struct Cell {
    pub(super) x: usize,
    pub(super) y: usize,
    pub(super) percent: u64,
    pub(super) title: String,
}

impl HeatMap {
    /// Images that are alike are put side by side, so that families show as squares.
    pub(super) fn of(blocks: &Pairs, names: &[String]) -> Self {
        let forest = Forest::of(names.len(), &tree::by_content(blocks, 1.0));
        let order: Vec<_> = forest.roots.iter().flat_map(|&root| forest.leaves(root)).collect();
        let cell = ((WIDTH - NAMES) / order.len().max(1)).clamp(12, LARGEST_CELL);
        let mut map = Self { cell, side: cell * order.len(), labels: Vec::new(), cells: Vec::new() };
        for (row, &ours) in order.iter().enumerate() {
            map.labels.push(Label::new(row * cell + cell / 2, &names[ours]));
            for (column, &theirs) in
                order.iter().enumerate().filter(|&(_, &theirs)| blocks.both(ours, theirs) > 0)
            {
                let (shared, all) = (blocks.both(ours, theirs), blocks.both(ours, ours));
                let title =
                    format!("{} of {} is in {}", percent(fraction(shared, all)), names[ours], names[theirs]);
                map.cells.push(Cell { x: column * cell, y: row * cell, percent: shared * 100 / all, title });
            }
        }
        map
    }
}

pub(super) struct Dendrogram {
    pub(super) height: usize,
    pub(super) labels: Vec<Label>,
    pub(super) forks: Vec<Fork>,
    /// What the leftmost fork stands for.
    pub(super) farthest: Option<String>,
}

pub(super) struct Fork {
    pub(super) x: usize,
    pub(super) y: usize,
    pub(super) path: String,
    pub(super) title: String,
}

impl Dendrogram {
    pub(super) fn of(joins: &[Join], measure: Measure, names: &[String]) -> Self {
        let (forest, tips) = (Forest::of(names.len(), joins), WIDTH - NAMES - 10);
        let (mut points, mut labels, mut height) = (vec![(tips, 0); names.len()], Vec::new(), 0);
        for &root in &forest.roots {
            for image in forest.leaves(root) {
                points[image].1 = height + ROW / 2;
                labels.push(Label::new(height + ROW / 2, &names[image]));
                height += ROW;
            }
            height += ROW / 3;
        }
        let farthest = joins.last().map(|join| join.distance);
        let mut forks = Vec::new();
        while let Some((join, branches)) = forest.fork(points.len()) {
            let reach = fraction(join.distance.differing, farthest.map_or(0, |distance| distance.differing));
            let [(x1, y1), (x2, y2)] = branches.map(|branch| points[branch]);
            let (x, y) = (tips - 8 - (reach.unwrap_or(0.0) * (tips - 16) as f64) as usize, (y1 + y2) / 2);
            forks.push(Fork {
                x,
                y,
                path: format!("M{x1} {y1}H{x}V{y2}H{x2}"),
                title: measure.describe(join.distance),
            });
            points.push((x, y));
        }
        Self { height, labels, forks, farthest: farthest.map(|distance| measure.describe(distance)) }
    }
}
