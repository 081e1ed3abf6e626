//! The two closed forms. They differ only in the chance that one transfer leaves a cluster out.

use super::model::{Cluster, Model, Outlook, Phase, held};

#[derive(Clone, Copy, Debug)]
pub(super) enum Formula {
    /// As if each image were drawn on its own, so that one transfer might bring several, or none.
    Published,
    /// Each transfer brings one image.
    Exact,
}

impl Formula {
    fn passed_over(self, cluster: &Cluster, phase: &Phase) -> f64 {
        let chances = cluster.images.iter().map(|&image| phase.chances[image as usize]);
        match self {
            Self::Published => chances.map(|chance| 1.0 - chance).product(),
            Self::Exact => (1.0 - chances.sum::<f64>()).max(0.0),
        }
    }

    pub(super) fn predict(self, model: &Model) -> Outlook<f64> {
        let sizes = model.sum_by_image(|_| 1.0);
        // For each cluster, 1 - P(k).
        let mut absent = vec![1.0; model.clusters.len()];
        let (mut transfers, mut images) = (Vec::new(), Vec::new());
        for phase in &model.phases {
            let mut missing = vec![0.0; phase.transfers as usize];
            for (cluster, absent) in model.clusters.iter().zip(&mut absent) {
                // The share of the chosen image that this cluster is expected to make up.
                let part =
                    |&image: &u32| phase.chances[image as usize] * cluster.size / sizes[image as usize];
                let weight: f64 = cluster.images.iter().map(part).sum();
                let passed_over = self.passed_over(cluster, phase);
                for missing in &mut missing {
                    // What is left cannot show in a sum with 1, and subnormal numbers are slow.
                    if *absent < f64::EPSILON.powi(2) {
                        break;
                    }
                    *missing += weight * *absent;
                    *absent *= passed_over;
                }
            }
            transfers.extend(missing.into_iter().map(|missing| held(missing, 1.0)));
            let missing = model.sum_by_image(|cluster| absent[cluster]);
            images
                .push(missing.into_iter().zip(&sizes).map(|(missing, &size)| held(missing, size)).collect());
        }
        Outlook::new(model, transfers, images)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn small() -> Model {
        let clusters =
            [(vec![0, 1, 2], 5.0), (vec![0, 1], 3.0), (vec![1, 2], 2.0), (vec![0], 1.0), (vec![2], 4.0)];
        Model {
            images: 3,
            clusters: clusters.map(|(images, size)| Cluster { images, size }).into(),
            phases: [[0.5, 0.3, 0.2], [0.0, 0.25, 0.75]]
                .map(|chances| Phase { transfers: 2, chances: chances.into() })
                .into(),
        }
    }

    /// The expected share of `image` after the transfers of `phases`, over every way that they can go. Each brings
    /// the set of images in some bits, with the chance that `brings` gives.
    fn enumerated(
        model: &Model,
        phases: &[&Phase],
        brings: fn(&Phase, u32) -> f64,
        sent: u32,
        image: u32,
    ) -> f64 {
        if let [phase, later @ ..] = phases {
            return (0..8)
                .map(|set| brings(phase, set) * enumerated(model, later, brings, sent | set, image))
                .sum();
        }
        let own = || model.clusters.iter().filter(|cluster| cluster.images.contains(&image));
        let there = own().filter(|cluster| cluster.images.iter().any(|image| sent >> image & 1 == 1));
        there.map(|cluster| cluster.size).sum::<f64>() / own().map(|cluster| cluster.size).sum::<f64>()
    }

    fn agrees_with_enumeration(formula: Formula, brings: fn(&Phase, u32) -> f64) {
        let model = small();
        let outlook = formula.predict(&model);
        let phases = [0, 0, 1, 1].map(|phase| &model.phases[phase]);
        let share =
            |after: usize, image: usize| enumerated(&model, &phases[..after], brings, 0, image as u32);
        let pushed: Vec<f64> = (0..4)
            .map(|after| (0..3).map(|image| phases[after].chances[image] * share(after, image)).sum())
            .collect();
        let expected = Outlook {
            phases: vec![(pushed[0] + pushed[1]) / 2.0, (pushed[2] + pushed[3]) / 2.0],
            overall: pushed.iter().sum::<f64>() / 4.0,
            images: [2, 4].map(|after| (0..3).map(|image| share(after, image)).collect()).into(),
            transfers: pushed,
        };
        assert_eq!(outlook.figures().count(), 13);
        assert!(
            outlook.figures().zip(expected.figures()).all(|(a, b)| (a - b).abs() < 1e-12),
            "{outlook:?}\n{expected:?}"
        );
    }

    #[test]
    fn the_exact_formula_is_the_mean_over_every_sequence_of_single_images() {
        agrees_with_enumeration(Formula::Exact, |phase, set| {
            if set.is_power_of_two() { phase.chances[set.ilog2() as usize] } else { 0.0 }
        });
    }

    #[test]
    fn the_published_formula_is_the_mean_over_every_sequence_of_independent_draws() {
        agrees_with_enumeration(Formula::Published, |phase, set| {
            let draw =
                |(chance, image): (&f64, u32)| if set >> image & 1 == 1 { *chance } else { 1.0 - chance };
            phase.chances.iter().zip(0..).map(draw).product()
        });
    }
}
