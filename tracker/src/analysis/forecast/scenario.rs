//! A scenario as users write it, and the models that it describes.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::failure::{Kind, Result};
use serde::Deserialize;

use super::{
    model::{Cluster, Model, Phase},
    values::{Popularity, Size, Swept, Transfers},
};

const VERSION: u32 = 1;
/// A forecast gives a figure for each transfer, and for each image in each phase. This bounds its size.
const MOST_FIGURES: usize = 200_000;

/// What is forecast if nothing else is asked for.
const DEFAULT: &str = "[[phase]]\ntransfers = 10\n";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Scenario {
    version: Option<u32>,
    pub(super) title: Option<String>,
    pub(super) seed: Option<u64>,
    pub(super) runs: Option<u32>,
    pub(super) sweep: Option<Sweep>,
    #[serde(default, rename = "cluster", alias = "clusters")]
    clusters: Vec<WrittenCluster>,
    #[serde(default, rename = "phase", alias = "phases")]
    phases: Vec<WrittenPhase>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Sweep {
    pub(super) label: String,
    pub(super) values: Vec<f64>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenCluster {
    images: Vec<String>,
    size: Swept<Size>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenPhase {
    transfers: Swept<Transfers>,
    /// Absent: all images alike.
    popularity: Option<Popularity>,
}

/// The images that a scenario plays with.
pub(crate) struct Cast {
    pub(crate) labels: Vec<String>,
    /// For each name in the scenario, a place in `labels`.
    pub(crate) places: BTreeMap<String, u32>,
    /// The live matrix. A scenario with clusters of its own needs none.
    pub(crate) clusters: Vec<Cluster>,
}

impl Scenario {
    pub(crate) fn parse(text: Option<&str>) -> Result<Self> {
        let text = text.unwrap_or(DEFAULT);
        let scenario: Self = toml::from_str(text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            let line =
                before.map(|before| format!("line {}: ", before.split('\n').count())).unwrap_or_default();
            Kind::Usage.because(format!("{line}{}", error.message().trim().replace('\n', ", ")))
        })?;
        scenario.check().map_err(|problem| Kind::Usage.because(problem))?;
        Ok(scenario)
    }

    /// Takes a seed and a number of runs, where they are given, in place of its own.
    pub(crate) fn overridden(self, seed: Option<u64>, runs: Option<u32>) -> Self {
        Self { seed: seed.or(self.seed), runs: runs.or(self.runs), ..self }
    }

    fn check(&self) -> Result<(), String> {
        if let Some(version) = self.version.filter(|&version| version != VERSION) {
            return Err(format!(
                "this is a scenario of version {version}, and this tracker reads version {VERSION}"
            ));
        }
        if self.phases.is_empty() {
            return Err("a scenario needs a [[phase]] with its number of transfers".into());
        }
        let values = self.sweep.as_ref().map(|sweep| &sweep.values[..]);
        if values.is_some_and(|values| values.is_empty() || !values.iter().all(|value| value.abs() < 1e30)) {
            return Err("a sweep's values are a list of one or more numbers".into());
        }
        let sizes =
            self.clusters.iter().zip(1..).map(|(cluster, number)| ("cluster", number, cluster.size.listed()));
        let transfers =
            self.phases.iter().zip(1..).map(|(phase, number)| ("phase", number, phase.transfers.listed()));
        for (what, number, listed) in sizes.chain(transfers) {
            match (listed, values.map(<[_]>::len)) {
                (Some(_), None) => {
                    return Err(format!("{what} {number} lists several values, which needs a [sweep]"));
                }
                (Some(listed), Some(values)) if listed != values => {
                    return Err(format!("{what} {number} lists {listed} values, but the sweep has {values}"));
                }
                _ => {}
            }
        }
        match self.clusters.iter().position(|cluster| cluster.images.is_empty()) {
            Some(index) => Err(format!("cluster {} names no images", index + 1)),
            None => Ok(()),
        }
    }

    /// The images that its phases name.
    pub(crate) fn names(&self) -> BTreeSet<&str> {
        let popularities = self.phases.iter().filter_map(|phase| phase.popularity.as_ref());
        popularities.flat_map(|popularity| popularity.0.keys().map(String::as_str)).collect()
    }

    /// Whether a phase chooses among all the images that there are.
    pub(crate) fn wants_all(&self) -> bool {
        self.phases.iter().any(|phase| phase.popularity.is_none())
    }

    /// The images of its own clusters. None if it is about the live matrix.
    pub(crate) fn own_cast(&self) -> Option<Cast> {
        let mut cast = Cast { labels: Vec::new(), places: BTreeMap::new(), clusters: Vec::new() };
        for name in self.clusters.iter().flat_map(|cluster| &cluster.images).map(|name| name.trim()) {
            cast.places.entry(name.into()).or_insert_with(|| {
                cast.labels.push(name.into());
                cast.labels.len() as u32 - 1
            });
        }
        (!self.clusters.is_empty()).then_some(cast)
    }

    /// One for each value of the sweep, or just one.
    pub(super) fn models(&self, cast: &Cast) -> Result<impl Iterator<Item = Model>> {
        let (images, cases) = (cast.labels.len(), self.sweep.as_ref().map_or(1, |sweep| sweep.values.len()));
        let mut figures = (0..cases).flat_map(|case| {
            self.phases.iter().map(move |phase| phase.transfers.at(case).0 as usize + images)
        });
        if figures.try_fold(MOST_FIGURES, usize::checked_sub).is_none() {
            return Err(Kind::Usage.because(format!(
                "this forecast would have over {MOST_FIGURES} figures; use fewer transfers, phases or sweep values"
            )));
        }
        if let Some(name) = self.names().into_iter().find(|&name| !cast.places.contains_key(name)) {
            return Err(Kind::Usage
                .because(format!("a phase names {name:?}, which is in none of the scenario's clusters")));
        }
        let cluster = |written: &WrittenCluster, case| {
            let images: BTreeSet<_> = written.images.iter().map(|name| cast.places[name.trim()]).collect();
            Cluster { images: images.into_iter().collect(), size: written.size.at(case).0 }
        };
        let phase = move |written: &WrittenPhase, case| {
            let mut weights = vec![if written.popularity.is_some() { 0.0 } else { 1.0 }; images];
            for (name, weight) in written.popularity.iter().flat_map(|popularity| &popularity.0) {
                weights[cast.places[name] as usize] += weight;
            }
            let total: f64 = weights.iter().sum();
            Phase {
                transfers: written.transfers.at(case).0,
                chances: weights.iter().map(|weight| weight / total).collect(),
            }
        };
        Ok((0..cases).map(move |case| {
            let clusters = self
                .clusters
                .iter()
                .map(|written| cluster(written, case))
                .chain(cast.clusters.iter().cloned());
            let phases = self.phases.iter().map(|written| phase(written, case)).collect();
            Model { images, clusters: clusters.filter(|cluster| cluster.size > 0.0).collect(), phases }
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLUSTER: &str = "[[cluster]]\nimages = ['a', 'web-1.img', 'a']\nsize = '1.5 kB'\n";

    fn models(rest: &str) -> Result<Vec<Model>> {
        let scenario = Scenario::parse(Some(&format!("{CLUSTER}{rest}")))?;
        Ok(scenario.models(&scenario.own_cast().unwrap())?.collect())
    }

    #[test]
    fn popularities_are_weights_however_they_are_written() {
        let expected = Model {
            images: 2,
            clusters: vec![Cluster { images: vec![0, 1], size: 1500.0 }],
            phases: vec![Phase { transfers: 4, chances: vec![0.25, 0.75] }],
        };
        for weights in
            ["a = 1, 'web-1.img' = 3", "a = 0.25, web-1.img = 0.75", "a = '25%', web-1.img = '0.75'"]
        {
            let read = models(&format!("[[phase]]\ntransfers = 4\npopularity = {{ {weights} }}"));
            assert_eq!(read, Ok(vec![expected.clone()]));
        }
    }

    #[test]
    fn a_sweep_takes_each_lists_values_in_turn() {
        let read = models("[[phase]]\ntransfers = [2, 7]\n[sweep]\nlabel = 'T'\nvalues = [2, 7]").unwrap();
        let phases: Vec<_> = read.into_iter().flat_map(|model| model.phases).collect();
        assert_eq!(phases, [2, 7].map(|transfers| Phase { transfers, chances: vec![0.5; 2] }));
    }

    #[test]
    fn a_damaged_scenario_is_a_usage_error_or_gives_true_chances() {
        let phase = "[[phase]]\ntransfers = [2, 7]\npopularity = { a = '25%', web-1.img = 3 }\n";
        let good = format!("{CLUSTER}{phase}[sweep]\nlabel = 'T'\nvalues = [2, 7]");
        for text in blockferry_damage::texts(&good, 2000) {
            let models = Scenario::parse(Some(&text)).and_then(|scenario| match scenario.own_cast() {
                Some(cast) => Ok(scenario.models(&cast)?.collect()),
                None => Ok(Vec::new()),
            });
            match models {
                Ok(models) => models.iter().flat_map(|model| &model.phases).for_each(|phase| {
                    assert!((phase.chances.iter().sum::<f64>() - 1.0).abs() < 1e-9, "{text}");
                }),
                Err(failure) => assert_eq!(failure.kind, Kind::Usage, "{text}"),
            }
        }
    }

    #[test]
    fn each_mistake_is_named() {
        let mistakes = [
            ("", "needs a [[phase]]"),
            ("[[phase]]\ntransfer = 1", "line 5: unknown field `transfer`"),
            ("[[phase]]\ntransfers = 0", "line 5: transfers is a whole number"),
            ("[[phase]]\ntransfers = 1.5", "line 5: transfers is a whole number"),
            ("[[phase]]\ntransfers = [1, 2]", "phase 1 lists several values"),
            ("[[phase]]\ntransfers = [1]\n[sweep]\nlabel = ''\nvalues = [1, 2]", "the sweep has 2"),
            ("[[phase]]\ntransfers = 1\n[sweep]\nlabel = ''\nvalues = [nan]", "a sweep's values"),
            ("[[phase]]\ntransfers = 1\npopularity = { b = 1 }", "\"b\", which is in none"),
            ("[[phase]]\ntransfers = 1\npopularity = { a = -1 }", "line 6: the popularity of \"a\""),
            ("[[phase]]\ntransfers = 1\npopularity = { a = inf }", "line 6: the popularity of \"a\""),
            ("[[phase]]\ntransfers = 1\npopularity = { a = 0 }", "above 0"),
            ("[[cluster]]\nimages = ['a']\nsize = '1,5 GB'", "line 6: a size is"),
            ("[[cluster]]\nimages = []\nsize = 1\n[[phase]]\ntransfers = 1", "cluster 2 names no images"),
            ("[[phase]]\ntransfers = 100000\n[[phase]]\ntransfers = 100000", "over 200000 figures"),
        ];
        for (rest, expected) in mistakes {
            let failure = models(rest).unwrap_err();
            assert!(failure.kind == Kind::Usage && failure.message.contains(expected), "{rest}: {failure}");
        }
    }
}
