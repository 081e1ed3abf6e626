//! What a forecast is about: a library's clusters, and the phases in which its images are pushed.

/// The blocks that one set of images shares.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Cluster {
    /// Places in the list of images, each once.
    pub(crate) images: Vec<u32>,
    /// In any unit.
    pub(crate) size: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Phase {
    /// At least one.
    pub(crate) transfers: u32,
    /// For each image, the chance that a transfer chooses it. They add up to one.
    pub(crate) chances: Vec<f64>,
}

/// Production starts empty, and keeps all that it is sent.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Model {
    pub(crate) images: usize,
    pub(crate) clusters: Vec<Cluster>,
    pub(crate) phases: Vec<Phase>,
}

impl Model {
    pub(super) fn transfers(&self) -> usize {
        self.phases.iter().map(|phase| phase.transfers as usize).sum()
    }

    /// For each image, the sum of `weight` times size over its clusters.
    pub(super) fn sum_by_image(&self, weight: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut sums = vec![0.0; self.images];
        for (index, cluster) in self.clusters.iter().enumerate() {
            let part = weight(index) * cluster.size;
            if part > 0.0 {
                cluster.images.iter().for_each(|&image| sums[image as usize] += part);
            }
        }
        sums
    }
}

/// The share of an image of `size` that is there. An image without data lacks nothing.
pub(super) fn held(missing: f64, size: f64) -> f64 {
    if size > 0.0 { (1.0 - missing / size).clamp(0.0, 1.0) } else { 1.0 }
}

/// Shares that production holds, by one method.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Outlook<T> {
    /// Of the image that each transfer chooses, just before it.
    pub(crate) transfers: Vec<T>,
    /// The mean of those over each phase.
    pub(crate) phases: Vec<T>,
    /// Their mean over all phases.
    pub(crate) overall: T,
    /// Of each image, at the end of each phase.
    pub(crate) images: Vec<Vec<T>>,
}

impl Outlook<f64> {
    pub(super) fn new(model: &Model, transfers: Vec<f64>, images: Vec<Vec<f64>>) -> Self {
        let mean = |shares: &[f64]| shares.iter().sum::<f64>() / shares.len() as f64;
        let mut start = 0;
        let phase = |phase: &Phase| {
            start += phase.transfers as usize;
            mean(&transfers[start - phase.transfers as usize..start])
        };
        Self {
            phases: model.phases.iter().map(phase).collect(),
            overall: mean(&transfers),
            transfers,
            images,
        }
    }
}

impl<T> Outlook<T> {
    /// All its figures, in an order that depends only on the model.
    pub(super) fn figures(&self) -> impl Iterator<Item = &T> {
        self.transfers.iter().chain(&self.phases).chain([&self.overall]).chain(self.images.iter().flatten())
    }

    /// Makes each figure another, in that same order.
    pub(super) fn map<U>(&self, mut change: impl FnMut(&T) -> U) -> Outlook<U> {
        Outlook {
            transfers: self.transfers.iter().map(&mut change).collect(),
            phases: self.phases.iter().map(&mut change).collect(),
            overall: change(&self.overall),
            images: self.images.iter().map(|images| images.iter().map(&mut change).collect()).collect(),
        }
    }
}
