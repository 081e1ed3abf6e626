use std::collections::BTreeSet;

use proptest::{
    collection::{btree_set, vec},
    prelude::*,
    test_runner::RngSeed,
};

use super::*;

type Naive = BTreeMap<Vec<u32>, Vec<u64>>;

/// Groups blocks by the images that have them.
fn naive(images: &BTreeMap<u32, BTreeSet<u64>>) -> Naive {
    let mut clusters = Naive::new();
    for &block in BTreeSet::from_iter(images.values().flatten()) {
        let having = images.iter().filter(|(_, blocks)| blocks.contains(&block)).map(|(&image, _)| image);
        clusters.entry(having.collect()).or_default().push(block);
    }
    clusters
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..Default::default() })]

    #[test]
    fn the_matrix_equals_a_naive_model_after_every_addition_and_removal(
        // These ids straddle 2^32, where the bitmap changes containers.
        steps in vec((btree_set((1_u64 << 32) - 12..(1 << 32) + 12, 0..20), proptest::option::weighted(0.3, 0..12_u32)), 1..12),
    ) {
        let (mut model, mut matrix, mut index, mut next) = (BTreeMap::new(), Clusters::new(), BTreeMap::new(), ClusterNumber(0));
        for ((blocks, removed), image) in steps.into_iter().zip(0..) {
            let edit = if let Some(removed) = removed.filter(|removed| model.remove(removed).is_some()) {
                declusterize(ImageNumber(removed), &std::mem::take(&mut matrix))
            } else {
                let mut left = blocks.iter().map(|&block| block..block + 1).collect();
                let touched: Clusters;
                (touched, matrix) = matrix.into_iter().partition(|(_, cluster)| cluster.blocks.ranges().flatten().any(|block| blocks.contains(&block)));
                model.insert(image, blocks);
                let mut edit = clusterize(ImageNumber(image), &mut left, &touched, &mut next);
                let own = own_cluster(ImageNumber(image), left, &mut next);
                edit.clusters.extend(own.clusters);
                edit.moved.extend(own.moved);
                edit
            };
            matrix.extend(edit.clusters);
            index.extend(edit.moved.iter().flat_map(|(blocks, to)| blocks.ranges().flatten().map(|block| (block, *to))));

            let expanded = |cluster: &Cluster| (cluster.images.iter().collect(), cluster.blocks.ranges().flatten().collect());
            prop_assert_eq!(matrix.values().map(expanded).collect::<Naive>(), naive(&model));
            prop_assert_eq!(matrix.len(), naive(&model).len());
            index.retain(|_, to| to.is_some());
            let owners = matrix.iter().flat_map(|(&number, cluster)| cluster.blocks.ranges().flatten().map(move |block| (block, Some(number))));
            prop_assert_eq!(&index, &owners.collect());
        }
    }
}
