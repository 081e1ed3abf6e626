//! The verified reader: the one place where bytes are held against an image's outline.

mod recall;

pub use recall::Recall;

use crate::{
    block::{BLOCK, Blocks, Buffer, Extent, Fingerprint},
    failure::Failure,
    manifest::{Mark, Outline, Seal, Span, SpanNode},
};

/// Why a span was not given. With success, these are the three answers of a check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Miss {
    /// This span was read, and is not the image's.
    Differs(Extent),
    /// The check could not be made, which says nothing about the data.
    Unchecked(Failure),
}

/// Reads an image from blocks that are not trusted. They lie at their positions in the image.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    outline: &'a Outline,
    blocks: &'a dyn Blocks,
}

impl<'a> Reader<'a> {
    pub fn new(outline: &'a Outline, blocks: &'a dyn Blocks) -> Self {
        Self { outline, blocks }
    }

    /// The whole blocks of one of the outline's spans. What lies past the image's end is zeros.
    pub fn span(&self, span: &Span) -> Result<Buffer, Miss> {
        self.outline.seal().map_err(Miss::Unchecked)?;
        let mut buffer = Buffer::zeroed(span.extent.buffer_len());
        self.hold(span, &mut buffer).map(|_| buffer)
    }

    /// Any blocks of the image.
    pub fn extent(&self, extent: Extent) -> Result<Buffer, Miss> {
        self.outline.seal().map_err(Miss::Unchecked)?;
        let mut buffer = Buffer::zeroed(extent.buffer_len());
        for span in &self.outline.spans()[self.outline.vouching_for(extent)] {
            let bytes = self.span(span)?;
            if let Some(part) = span.extent.overlap(extent) {
                buffer[part.in_buffer(extent.start)]
                    .copy_from_slice(&bytes[part.in_buffer(span.extent.start)]);
            }
        }
        Ok(buffer)
    }

    /// Reads a span into `buffer`, and gives its node in the manifest.
    ///
    /// Only this accepts an outline that is merely claimed, since the nodes of all spans are how that is proved. Until
    /// then the caller must let no byte out.
    pub fn examine(&self, span: &Span, buffer: &mut [u8]) -> Result<SpanNode, Miss> {
        let (seal, node) = self.hold(span, buffer)?;
        Ok(node.unwrap_or_else(|| self.node(span, seal, buffer)))
    }

    /// Checks a span. Checking by name computes its node, which is then given too.
    fn hold(&self, span: &Span, buffer: &mut [u8]) -> Result<(Seal, Option<SpanNode>), Miss> {
        self.blocks.read(span.extent, buffer).map_err(Miss::Unchecked)?;
        let (bytes, past_the_end) = buffer.split_at_mut(self.length(span));
        past_the_end.fill(0);
        let seal = Seal::of(bytes);
        let (holds, node) = match span.mark {
            Mark::Seal(expected) => (seal == expected, None),
            Mark::Name(expected) => {
                let node = self.node(span, seal, buffer);
                (node.name() == expected, Some(node))
            }
        };
        if holds { Ok((seal, node)) } else { Err(Miss::Differs(span.extent)) }
    }

    fn node(&self, span: &Span, seal: Seal, buffer: &[u8]) -> SpanNode {
        SpanNode { seal, fingerprints: Fingerprint::of_each(buffer[..self.length(span)].chunks(BLOCK)) }
    }

    fn length(&self, span: &Span) -> usize {
        span.extent.bytes_within(self.outline.size()) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        block::Position,
        manifest::{Branch, Child, Prover, Root},
    };

    const SIZE: usize = 9 * BLOCK - 100;

    /// Three blocks of noise, two of zeros and four of noise, the last of them short. It has two spans.
    fn disk() -> Vec<u8> {
        let mut bytes = vec![0; 9 * BLOCK];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes[..SIZE]);
        bytes[3 * BLOCK..5 * BLOCK].fill(0);
        bytes
    }

    /// Its outline with seals, as a library has it, and with names, as a plan has it.
    fn outlines() -> [Outline; 2] {
        let (disk, mut prover, mut branch, mut named) =
            (disk(), Prover::default(), Branch::default(), Vec::new());
        for (start, bytes) in [(0, &disk[..3 * BLOCK]), (5, &disk[5 * BLOCK..SIZE])] {
            let node =
                SpanNode { seal: Seal::of(bytes), fingerprints: Fingerprint::of_each(bytes.chunks(BLOCK)) };
            prover.add(Position(start), &node);
            branch.children.push(Child { offset: start, name: node.name() });
            named.push(Span {
                extent: Position(start).extent(node.fingerprints.len() as u64),
                mark: Mark::Name(node.name()),
            });
        }
        let root = Root { size: SIZE as u64, top: Some(Child { offset: 0, name: branch.name() }) };
        [prover.finish(root.image(), root.size), Outline::claimed(root.image(), root.size, &named)]
            .map(Result::unwrap)
    }

    #[test]
    fn any_extent_reads_as_the_disk_whatever_lies_in_its_holes_and_past_its_end() {
        let mut stored = disk();
        stored[3 * BLOCK..5 * BLOCK].fill(7);
        stored[SIZE..].fill(7);
        for outline in outlines() {
            for (start, end) in (0..9).flat_map(|start| (start + 1..=9).map(move |end| (start, end))) {
                let extent = Extent::from(Position(start)..Position(end));
                let read = Reader::new(&outline, &stored).extent(extent).unwrap();
                assert!(*read == disk()[extent.in_buffer(Position(0))], "{extent:?}");
            }
        }
    }

    #[test]
    fn a_changed_span_differs_and_one_that_cannot_be_read_is_only_unchecked() {
        let (mut rotten, cut, last) = (disk(), disk()[..6 * BLOCK].to_vec(), Position(8).extent(1));
        rotten[5 * BLOCK] ^= 1;
        for outline in outlines() {
            assert_eq!(
                Reader::new(&outline, &rotten).extent(last).err(),
                Some(Miss::Differs(Position(5).extent(4)))
            );
            assert!(matches!(Reader::new(&outline, &cut).extent(last), Err(Miss::Unchecked(_))));
        }
    }

    #[test]
    fn a_span_that_has_passed_reads_the_same_again_and_a_later_change_still_shows() {
        let (mut stored, all) = (disk(), Position(0).extent(9));
        stored[SIZE..].fill(7);
        for outline in outlines() {
            let recall = Recall::of(&outline);
            for extent in [Position(1).extent(5), all, Position(8).extent(1), Position(3).extent(1)] {
                let read = Reader::new(&outline, &stored).recalling(&recall, extent).unwrap();
                assert!(*read == disk()[extent.in_buffer(Position(0))], "{extent:?}");
            }
            let mut changed = stored.clone();
            changed[7 * BLOCK] ^= 1;
            let reader = Reader::new(&outline, &changed);
            assert_eq!(reader.recalling(&recall, all).err(), Some(Miss::Differs(Position(5).extent(4))));
            assert!(reader.recalling(&recall, Position(5).extent(2)).is_ok());
        }
    }

    #[test]
    fn a_hole_that_a_named_span_could_reach_into_counts_as_data_until_that_has_passed() {
        let ([sealed, named], disk, all) = (outlines(), disk(), Position(0).extent(9));
        let data = |outline, recall: &Recall| Vec::from_iter(recall.possible_data(outline, all));
        let (exact, recall) = ([Position(0).extent(3), Position(5).extent(4)], Recall::of(&named));
        assert_eq!(data(&sealed, &Recall::of(&sealed)), exact);
        assert_eq!(data(&named, &recall), [all]);
        Reader::new(&named, &disk).recalling(&recall, Position(8).extent(1)).unwrap();
        assert_eq!(data(&named, &recall), [Position(0).extent(5), Position(5).extent(4)]);
        Reader::new(&named, &disk).recalling(&recall, all).unwrap();
        assert_eq!(data(&named, &recall), exact);
    }

    #[test]
    fn nothing_leaves_under_seals_that_are_only_claimed() {
        let ([sealed, _], disk) = (outlines(), disk());
        let claimed = Outline::claimed(sealed.image(), sealed.size(), sealed.spans()).unwrap();
        let (reader, span) = (Reader::new(&claimed, &disk), &claimed.spans()[0]);
        assert!(matches!(reader.span(span), Err(Miss::Unchecked(_))));
        assert!(matches!(reader.extent(Position(200).extent(1)), Err(Miss::Unchecked(_))));
        assert!(reader.examine(span, &mut [0; 3 * BLOCK]).is_ok());
    }

    #[test]
    fn a_librarys_outline_and_a_plans_share_their_spans_and_a_mere_claim_shares_none() {
        let [sealed, named] = outlines();
        let claimed = Outline::claimed(sealed.image(), sealed.size(), sealed.spans()).unwrap();
        assert!((0..2).all(|span| sealed.shares(span, &named) && named.shares(span, &sealed)));
        assert!(!claimed.shares(0, &sealed) && !claimed.shares(0, &claimed));
    }

    #[test]
    fn a_span_that_is_told_too_short_does_not_turn_its_tail_into_zeros() {
        let ([_, named], disk) = (outlines(), disk());
        let mut spans = named.spans().to_vec();
        spans[0].extent.blocks -= 1;
        let told = Outline::claimed(named.image(), named.size(), &spans).unwrap();
        assert!(matches!(Reader::new(&told, &disk).extent(Position(2).extent(1)), Err(Miss::Differs(_))));
    }
}
