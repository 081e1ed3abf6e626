//! Holds the catalog against its invariants.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use blockferry_model::{
    failure::{Kind, Result},
    ids::LibraryId,
    manifest::{NodeName, prefix},
};
use blockferry_planner::matrix::{BlockSet, Cluster, ImageSet, ids_of, set_key};
use rangemap::RangeMap;

use super::{
    clusters, drafts, fingerprints,
    handle::Catalog,
    holdings, images, manifests,
    manifests::Marks,
    rows::{
        Alike, Body, ClusterOfSet, Counters, HoldingsRow, ImageRow, IndexPage, LibraryRow, Node, Numbered,
        Page, SiteRow, UnusedNode,
    },
    transaction::Transaction,
};
use crate::{store, store::Table};

const MOST_PROBLEMS: usize = 100;

#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) problems: Vec<String>,
    pub(crate) rows: BTreeMap<&'static str, u64>,
}

impl Findings {
    fn expect(&mut self, holds: bool, problem: impl FnOnce() -> String) {
        if !holds && self.problems.len() < MOST_PROBLEMS {
            self.problems.push(problem());
        }
    }
}

pub(crate) fn run(catalog: &Catalog) -> Result<Findings> {
    catalog.read(|txn| {
        let mut findings = Findings::default();
        for &table in Table::ALL {
            let count = findings.rows.entry(table.name()).or_default();
            store::pages(txn.view(), table, &[], |page| {
                *count += page.len() as u64;
                Ok(())
            })?;
        }
        for part in [check_matrix, check_manifests, check_libraries] {
            // A row that is missing or cannot be read is a finding too.
            match part(txn, &mut findings) {
                Err(failure) if failure.kind == Kind::Interrupted => return Err(failure),
                Err(failure) => findings.expect(false, || failure.message),
                Ok(()) => {}
            }
        }
        Ok(findings)
    })
}

/// Clusters are disjoint, indexed, and one for each set; and those of an image are exactly its blocks.
fn check_matrix(txn: &mut Transaction, findings: &mut Findings) -> Result<()> {
    let (clusters, images) = (txn.all::<Cluster>()?, txn.all::<ImageRow>()?);
    let columns: ImageSet = images.iter().map(|(_, row)| row.number.0).collect();
    let (mut owners, mut counts) = (RangeMap::new(), HashMap::<u32, u64>::new());
    for (number, cluster) in &clusters {
        let sound =
            !cluster.blocks.is_empty() && !cluster.images.is_empty() && cluster.images.is_subset(&columns);
        findings.expect(sound, || format!("cluster {} is empty, or names an image that is gone", number.0));
        for ids in cluster.blocks.ranges() {
            findings.expect(!owners.overlaps(&ids), || format!("cluster {} overlaps another", number.0));
            owners.insert(ids, *number);
        }
        cluster.images.iter().for_each(|image| *counts.entry(image).or_default() += cluster.blocks.len());
    }
    let index: RangeMap<_, _> = txn.all::<IndexPage>()?.into_iter().flat_map(|(_, page)| page.0).collect();
    findings.expect(index == owners, || "the index of clusters by block differs from the clusters".into());
    let sets: BTreeSet<_> =
        txn.all::<ClusterOfSet>()?.into_iter().map(|(key, cluster)| (key, cluster.0)).collect();
    let one_each =
        sets == clusters.iter().map(|(number, cluster)| (set_key(&cluster.images), *number)).collect();
    findings.expect(one_each, || "two clusters have the same images, or the index of them is wrong".into());

    findings.expect(findings.rows["image_numbers"] == images.len() as u64, || {
        "an image number has no image".into()
    });
    let mut drafts = drafts::all(txn)?;
    for (image, row) in &images {
        let draft = drafts.remove(image);
        // Only real spans have seals.
        let marks = if draft.is_some() { Marks::Names } else { Marks::Seals };
        let (layout, numbered) = (images::layout(txn, row.number)?, txn.require::<Numbered>(&row.number)?.0);
        let agrees = row.root.image() == *image
            && numbered == *image
            && manifests::walk(txn, &drafts::stored_root(row.root, draft.as_ref()), marks)?.1 == layout;
        findings.expect(agrees, || format!("the layout, number or manifest of {image} is another image's"));
        let blocks = BlockSet::of(&layout);
        let (touched, ids) = (clusters::touching(txn, &blocks)?, blocks.ranges().collect());
        let inside = touched
            .values()
            .all(|cluster| cluster.images.contains(row.number.0) && cluster.blocks.split(&ids).1.is_empty());
        let sizes = [
            touched.values().map(|cluster| cluster.blocks.len()).sum(),
            counts.remove(&row.number.0).unwrap_or(0),
        ];
        findings.expect(inside && sizes == [blocks.len(); 2], || {
            format!("the clusters of {image} are not its blocks")
        });
    }
    findings.expect(drafts.is_empty(), || "a draft has no image".into());
    Ok(())
}

/// Nodes count their uses truly, and every id in a real span has its fingerprint, which the index finds.
fn check_manifests(txn: &mut Transaction, findings: &mut Findings) -> Result<()> {
    let (mut uses, mut unused, mut spanned) =
        (HashMap::<NodeName, i64>::new(), BTreeSet::new(), rangemap::RangeSet::new());
    let drafts = drafts::all(txn)?;
    txn.all::<ImageRow>()?
        .into_iter()
        .filter_map(|(image, row)| drafts::stored_root(row.root, drafts.get(&image)).top)
        .for_each(|top| *uses.entry(top.name).or_default() += 1);
    txn.for_each(|name, node: Node| {
        *uses.entry(name).or_default() -= node.uses as i64;
        unused.extend((node.uses == 0).then_some(name));
        match &node.body {
            Body::Span { layout, .. } => spanned.extend(layout.iter().map(ids_of)),
            Body::DraftSpan { .. } => {}
            body @ (Body::Branch(branch) | Body::DraftBranch(branch)) => {
                let is_named_truly = (branch.name() == name) == matches!(body, Body::Branch(_));
                findings.expect(is_named_truly, || "a branch does not match its name".into());
                branch.children.iter().for_each(|child| *uses.entry(child.name).or_default() += 1);
            }
        }
        Ok(())
    })?;
    findings
        .expect(uses.values().all(|&uses| uses == 0), || "a node is missing, or miscounts its uses".into());
    let listed = txn.all::<UnusedNode>()?.into_iter().map(|(name, _)| name).collect();
    findings.expect(unused == listed, || "the list of unused nodes is wrong".into());

    let (next, mut stored, mut indexed) =
        (txn.get::<Counters>(&())?.unwrap_or_default().next_block, 0_u64, 0_u64);
    // Sums of hashes compare the pages with the index in bounded memory.
    let mix = |prefix: [u8; 6], id: u64| {
        u64::from_le_bytes(std::array::from_fn({
            let hash = blake3::hash(&[&prefix[..], &id.to_le_bytes()].concat());
            move |index| hash.as_bytes()[index]
        }))
    };
    txn.for_each(|number, page: Page| {
        for (id, fingerprint) in page.entries(number) {
            findings
                .expect(id < next, || "a block id lies past the counter, and would be given again".into());
            stored = stored.wrapping_add(mix(prefix(&fingerprint), id.0));
            if !fingerprints::is_stand_in(&fingerprint) {
                spanned.remove(id.0..id.0 + 1);
            }
        }
        Ok(())
    })?;
    txn.for_each(|prefix, alike: Alike| {
        indexed = alike.0.iter().fold(indexed, |sum, id| sum.wrapping_add(mix(prefix, id.0)));
        Ok(())
    })?;
    findings.expect(stored == indexed, || "the index of fingerprints differs from the fingerprints".into());
    findings.expect(spanned.is_empty(), || "a span has a block id with no fingerprint".into());
    Ok(())
}

/// Images, holdings and shelves tell one story, and some library holds every image.
fn check_libraries(txn: &mut Transaction, findings: &mut Findings) -> Result<()> {
    let images: BTreeMap<_, _> = txn.all::<ImageRow>()?.into_iter().collect();
    let mut held = BTreeSet::<(_, LibraryId)>::new();
    for (id, HoldingsRow(holdings)) in txn.all()? {
        let (site, shelf) = (txn.require::<LibraryRow>(&id)?.name.site, holdings::shelf(txn, id)?);
        let columns = |sound: bool| -> ImageSet {
            let alike = holdings.iter().filter(|(_, holding)| holding.is_sound() == sound);
            alike.filter_map(|(image, _)| Some(images.get(image)?.number.0)).collect()
        };
        findings.expect(shelf.sound == columns(true) && shelf.suspect == columns(false), || {
            format!("the shelf of {site} differs from its holdings")
        });
        held.extend(holdings.into_keys().map(|image| (image, id)));
    }
    let listed = images
        .iter()
        .flat_map(|(image, row)| row.libraries.iter().map(|library| (*image, *library)))
        .collect();
    findings.expect(held == listed, || "images and libraries disagree on who holds what".into());
    images.iter().for_each(|(image, row)| {
        findings.expect(!row.libraries.is_empty(), || format!("no library holds {image}"))
    });
    for (site, SiteRow(id)) in txn.all()? {
        let library: LibraryRow = txn.require(&id)?;
        findings.expect(library.name.site == site && library.daemon.is_some(), || {
            format!("the site {site} has another's library")
        });
    }
    Ok(())
}
