//! An image's spans without their fingerprints, and the proof that they are that image's.

use std::ops::Range;

use super::{Branch, Child, MAX_SPAN_BLOCKS, Mark, NodeName, Root, Seal, Span, SpanNode, ends_branch};
use crate::{
    block::{Extent, Position},
    failure::{Failure, Kind, Result},
    ids::ImageId,
};

/// What an image's bytes are held against.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outline {
    image: ImageId,
    size: u64,
    spans: Vec<Span>,
    /// The spans' names, if their marks are seals that have been proved.
    names: Vec<NodeName>,
    /// The image's own, if the spans are proved.
    seal: Option<Seal>,
}

impl Outline {
    /// Takes spans from someone who is not trusted. Names are proved here and now. Bare seals, which a tracker of the
    /// first release sends, stay a claim until every span's bytes have been seen.
    pub fn claimed(image: ImageId, size: u64, spans: &[Span]) -> Result<Self> {
        let mut prover = Prover::default();
        for &span in spans {
            let Mark::Name(name) = span.mark else {
                return Ok(Self { image, size, spans: spans.into(), names: Vec::new(), seal: None });
            };
            prover.push(span, name);
        }
        prover.finish(image, size)
    }

    pub fn image(&self) -> ImageId {
        self.image
    }

    /// In bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    /// Whether the other image is proved to have this span of ours, by index, in the same place.
    pub fn shares(&self, index: usize, other: &Self) -> bool {
        let (extent, name) = (self.spans[index].extent, self.name(index));
        let found = other.spans.binary_search_by_key(&extent.start, |span| span.extent.start);
        found.is_ok_and(|found| {
            other.spans[found].extent == extent && name.is_some() && other.name(found) == name
        })
    }

    /// Each span's place and name. There are none while the outline is only claimed.
    pub fn named_spans(&self) -> impl Iterator<Item = (Extent, NodeName)> {
        (0..self.spans.len()).filter_map(|index| Some((self.spans[index].extent, self.name(index)?)))
    }

    pub(crate) fn name(&self, index: usize) -> Option<NodeName> {
        match self.spans[index].mark {
            Mark::Name(name) => Some(name),
            Mark::Seal(_) => self.names.get(index).copied(),
        }
    }

    /// The image's seal. It is an error to ask while the spans are only claimed.
    pub fn seal(&self) -> Result<Seal> {
        let unproved = || format!("the spans of {} have not been proved against its uuid", self.image);
        self.seal.ok_or_else(|| Kind::Verification.because(unproved()))
    }

    pub fn is_proved(&self) -> bool {
        self.seal.is_some()
    }

    /// The spans that have any of these blocks, by index.
    pub fn touching(&self, extent: Extent) -> Range<usize> {
        let first = self.spans.partition_point(|span| span.extent.end() <= extent.start);
        first..first.max(self.spans.partition_point(|span| span.extent.start < extent.end()))
    }

    /// The spans that must pass before these blocks can be trusted, by index.
    ///
    /// A name shows how long its span is only once the bytes are there. So blocks between spans count as zeros only
    /// when the span before them has passed, if that could reach them. Nor does a name show that it is a span's: those of
    /// the branches give the same uuid. So at least one span must pass, and if no other is near, it is the first.
    pub fn vouching_for(&self, extent: Extent) -> Range<usize> {
        let end = self.spans.partition_point(|span| span.extent.start < extent.end());
        let after = self.spans.partition_point(|span| span.extent.start <= extent.start);
        let reaches = |span: &Span| extent.start - span.extent.start < MAX_SPAN_BLOCKS as u64;
        let first = after - usize::from(self.spans[..after].last().is_some_and(reaches));
        if first < end { first..end } else { 0..self.spans.len().min(1) }
    }

    /// What is said of spans that do not give their image's uuid.
    pub fn disproved(image: ImageId) -> Failure {
        Kind::Verification.because(format!("the spans that were planned for {image} make another image"))
    }
}

/// Makes an outline from spans, in order, by building the manifest's branches over them.
#[derive(Default)]
pub struct Prover {
    spans: Vec<Span>,
    /// Their offsets count from the start of the image.
    nodes: Vec<Child>,
}

impl Prover {
    pub fn add(&mut self, start: Position, node: &SpanNode) {
        let extent = start.extent(node.fingerprints.len() as u64);
        self.push(Span { extent, mark: Mark::Seal(node.seal) }, node.name());
    }

    fn push(&mut self, span: Span, name: NodeName) {
        self.nodes.push(Child { offset: span.extent.start.0, name });
        self.spans.push(span);
    }

    /// Fails unless the spans and the size give this uuid.
    pub fn finish(self, image: ImageId, size: u64) -> Result<Outline> {
        let root = root_over(&self.nodes, size);
        if root.image() != image {
            return Err(Outline::disproved(image));
        }
        let is_sealed = self.spans.iter().any(|span| matches!(span.mark, Mark::Seal(_)));
        let names = self.nodes.iter().filter(|_| is_sealed).map(|node| node.name).collect();
        Ok(Outline { image, size, spans: self.spans, names, seal: Some(root.seal()) })
    }
}

pub(crate) fn root_over(spans: &[Child], size: u64) -> Root {
    let mut level = branches_over(spans);
    while level.len() > 1 {
        level = branches_over(&level);
    }
    Root { size, top: level.pop() }
}

fn branches_over(mut nodes: &[Child]) -> Vec<Child> {
    let mut branches = Vec::new();
    while let Some(&Child { offset: start, .. }) = nodes.first() {
        let count = (1..nodes.len()).find(|&count| ends_branch(count, &nodes[count - 1].name));
        let (children, rest) = nodes.split_at(count.unwrap_or(nodes.len()));
        let relative = |child: &Child| Child { offset: child.offset.wrapping_sub(start), name: child.name };
        let name = Branch { children: children.iter().map(relative).collect() }.name();
        branches.push(Child { offset: start, name });
        nodes = rest;
    }
    branches
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Spans of 10 blocks, one every 200, and the image that they make.
    fn named(count: u64) -> (ImageId, u64, Vec<Span>) {
        let name = |index: u64| NodeName(blake3::hash(&index.to_le_bytes()).into());
        let nodes = Vec::from_iter((0..count).map(|index| Child { offset: 200 * index, name: name(index) }));
        let span =
            |node: &Child| Span { extent: Position(node.offset).extent(10), mark: Mark::Name(node.name) };
        (root_over(&nodes, 1 << 40).image(), 1 << 40, nodes.iter().map(span).collect())
    }

    #[test]
    fn a_changed_moved_or_missing_span_or_another_size_is_refused_before_any_block_is_seen() {
        let (image, size, spans) = named(3000);
        assert!(Outline::claimed(image, size, &spans).unwrap().is_proved());
        assert_eq!(Outline::claimed(image, size + 1, &spans), Err(Outline::disproved(image)));
        let lies: [fn(&mut Vec<Span>, usize); 3] = [
            |spans, at| spans[at].mark = Mark::Name(NodeName([1; 32])),
            |spans, at| spans[at].extent.start.0 += 1,
            |spans, at| _ = spans.remove(at),
        ];
        for (lie, at) in lies.into_iter().flat_map(|lie| [0, 1234, 2999].map(|at| (lie, at))) {
            let mut told = spans.clone();
            lie(&mut told, at);
            assert_eq!(Outline::claimed(image, size, &told), Err(Outline::disproved(image)));
        }
    }

    #[test]
    fn branches_that_are_passed_off_as_spans_vouch_for_no_hole() {
        let (image, size, spans) = named(3000);
        let child = |span: &Span| {
            let Mark::Name(name) = span.mark else { unreachable!() };
            Child { offset: span.extent.start.0, name }
        };
        let told = branches_over(&Vec::from_iter(spans.iter().map(child)))
            .into_iter()
            .map(|branch| Span { extent: Position(branch.offset).extent(10), mark: Mark::Name(branch.name) });
        let outline = Outline::claimed(image, size, &Vec::from_iter(told)).unwrap();
        assert!(spans.iter().all(|span| !outline.vouching_for(span.extent).is_empty()));
    }

    #[test]
    fn bare_seals_prove_nothing() {
        let (image, size, mut spans) = named(2);
        spans[1].mark = Mark::Seal(Seal([1; 32]));
        assert!(Outline::claimed(image, size, &spans).unwrap().seal().is_err());
    }

    #[test]
    fn a_gap_is_vouched_for_by_the_span_that_could_reach_into_it() {
        let (image, size, spans) = named(3);
        let outline = Outline::claimed(image, size, &spans).unwrap();
        let vouching = |start, blocks| Vec::from_iter(outline.vouching_for(Position(start).extent(blocks)));
        assert_eq!([vouching(205, 1), vouching(210, 5), vouching(327, 1)], [[1], [1], [1]]);
        assert_eq!(
            [vouching(328, 72), vouching(328, 73), vouching(0, 999)],
            [vec![0], vec![2], vec![0, 1, 2]]
        );
    }
}
