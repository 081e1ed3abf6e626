//! Plays the transfers out, one event after another, many times over.

use rand::{
    SeedableRng,
    distr::{Distribution, weighted::WeightedIndex},
    rngs::Xoshiro256PlusPlus,
};
use rayon::prelude::*;

use super::model::{Model, Outlook, held};

/// The runs are dealt into this many lots, whatever the number of cores, so that a seed always gives one result.
const LOTS: u32 = 16;

/// A mean over the runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Sample {
    pub(crate) mean: f64,
    pub(crate) standard_error: f64,
}

/// Roughly the steps that one run takes.
pub(super) fn cost(model: &Model) -> u64 {
    let memberships: usize = model.clusters.iter().map(|cluster| cluster.images.len()).sum();
    let transfer = 16 + model.clusters.len() / 64;
    (model.transfers() * transfer
        + model.phases.len() * (model.images + model.clusters.len() + memberships / 4)) as u64
}

/// `runs` is at least two.
pub(super) fn simulate(model: &Model, runs: u32, seed: u64) -> Outlook<Sample> {
    let simulation = Simulation::new(model);
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    // Summing differences from the first run keeps the variance from drowning in rounding.
    let first = simulation.run(&mut random);
    let lots: Vec<_> = (0..LOTS).map(|lot| (lot, Xoshiro256PlusPlus::from_rng(&mut random))).collect();
    let play = |(lot, mut random): (u32, Xoshiro256PlusPlus)| {
        let mut sums = vec![(0.0, 0.0); first.figures().count()];
        for _ in (1 + lot..runs).step_by(LOTS as usize) {
            let run = simulation.run(&mut random);
            for ((sum, squares), (share, first)) in sums.iter_mut().zip(run.figures().zip(first.figures())) {
                *sum += share - first;
                *squares += (share - first) * (share - first);
            }
        }
        sums
    };
    let lots: Vec<Vec<(f64, f64)>> = lots.into_par_iter().map(play).collect();
    let (runs, mut figure) = (f64::from(runs), 0);
    first.map(|first| {
        let (sum, squares) =
            lots.iter().fold((0.0, 0.0), |all, lot| (all.0 + lot[figure].0, all.1 + lot[figure].1));
        figure += 1;
        let variance = (squares - sum * sum / runs).max(0.0) / (runs - 1.0);
        Sample { mean: first + sum / runs, standard_error: (variance / runs).sqrt() }
    })
}

struct Simulation<'a> {
    model: &'a Model,
    sizes: Vec<f64>,
    /// For each image, a bit for each cluster.
    members: Vec<Vec<u64>>,
    choices: Vec<WeightedIndex<f64>>,
}

impl<'a> Simulation<'a> {
    fn new(model: &'a Model) -> Self {
        let mut members = vec![vec![0; model.clusters.len().div_ceil(64)]; model.images];
        for (index, cluster) in model.clusters.iter().enumerate() {
            cluster.images.iter().for_each(|&image| members[image as usize][index / 64] |= 1 << (index % 64));
        }
        let choices = model
            .phases
            .iter()
            .map(|phase| WeightedIndex::new(&phase.chances).expect("chances add up to one"));
        Self { model, sizes: model.sum_by_image(|_| 1.0), members, choices: choices.collect() }
    }

    fn run(&self, random: &mut Xoshiro256PlusPlus) -> Outlook<f64> {
        let mut production = vec![0_u64; self.model.clusters.len().div_ceil(64)];
        let (mut transfers, mut images) = (Vec::new(), Vec::new());
        for (phase, choice) in self.model.phases.iter().zip(&self.choices) {
            for _ in 0..phase.transfers {
                let image = choice.sample(random);
                transfers.push(held(self.push(image, &mut production), self.sizes[image]));
            }
            let missing =
                self.model.sum_by_image(|cluster| (!production[cluster / 64] >> (cluster % 64) & 1) as f64);
            images.push(
                missing.into_iter().zip(&self.sizes).map(|(missing, &size)| held(missing, size)).collect(),
            );
        }
        Outlook::new(self.model, transfers, images)
    }

    /// Gives production an image, and returns how much had to be sent.
    fn push(&self, image: usize, production: &mut [u64]) -> f64 {
        let mut sent = 0.0;
        for (word, (there, needed)) in production.iter_mut().zip(&self.members[image]).enumerate() {
            while needed & !*there != 0 {
                let bit = (needed & !*there).trailing_zeros() as usize;
                *there |= 1 << bit;
                sent += self.model.clusters[word * 64 + bit].size;
            }
        }
        sent
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::{
        super::{
            formula::Formula,
            model::{Cluster, Phase},
        },
        *,
    };

    fn random_library(seed: u64) -> Model {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let images = random.random_range(6..12);
        let mut clusters = Vec::new();
        for _ in 0..random.random_range(10..80) {
            let images = (0..images as u32).filter(|_| random.random_bool(0.25)).collect();
            clusters.push(Cluster { images, size: random.random_range(1.0..100.0) });
        }
        let mut phases = Vec::new();
        for _ in 0..random.random_range(1..4) {
            let weights: Vec<f64> = (0..images).map(|_| random.random_range(0.2..1.0)).collect();
            let chances = weights.iter().map(|weight| weight / weights.iter().sum::<f64>()).collect();
            phases.push(Phase { transfers: random.random_range(2..5), chances });
        }
        Model { images, clusters, phases }
    }

    /// The most standard errors that any figure of a formula is from the simulation's.
    fn worst_gap(formula: Formula, model: &Model, simulated: &Outlook<Sample>) -> f64 {
        let gap =
            |(share, sample): (&f64, &Sample)| (share - sample.mean).abs() / sample.standard_error.max(1e-9);
        formula.predict(model).figures().zip(simulated.figures()).map(gap).fold(0.0, f64::max)
    }

    #[test]
    fn the_exact_formula_lies_within_four_standard_errors_and_the_published_one_does_not() {
        for seed in 0..12 {
            let model = random_library(seed);
            let simulated = simulate(&model, 3000, seed);
            let gaps =
                [Formula::Exact, Formula::Published].map(|formula| worst_gap(formula, &model, &simulated));
            assert!(gaps[0] < 4.0 && gaps[1] > 4.0, "seed {seed}: {gaps:?}");
        }
    }

    #[test]
    fn the_standard_error_of_a_coin_toss_is_the_textbook_one() {
        let clusters = (0..2).map(|image| Cluster { images: vec![image], size: 1.0 }).collect();
        let model =
            Model { images: 2, clusters, phases: vec![Phase { transfers: 1, chances: vec![0.5; 2] }] };
        let Sample { mean, standard_error } = simulate(&model, 101, 1).images[0][0];
        assert!(((mean * 101.0).round() - mean * 101.0).abs() < 1e-9, "{mean} is no count of 101 tosses");
        assert!((standard_error - (mean * (1.0 - mean) / 100.0).sqrt()).abs() < 1e-12);
    }

    #[test]
    fn the_seed_decides_the_result() {
        let model = random_library(1);
        assert_eq!(simulate(&model, 50, 7), simulate(&model, 50, 7));
        assert_ne!(simulate(&model, 50, 7), simulate(&model, 50, 8));
    }
}
