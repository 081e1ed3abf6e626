//! What a compute node has free, which is also the form of what a VM needs.

use std::collections::BTreeMap;

use crate::{
    failure::{Kind, Result},
    names::{LabelKey, LabelValue},
    units::{count, size},
};

const MAX_LABELS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub cpus: u32,
    /// In bytes, as is `disk`.
    pub memory: u64,
    pub disk: u64,
    pub labels: BTreeMap<LabelKey, LabelValue>,
}

impl Capacity {
    /// Each way in which it falls short of `needs`.
    pub fn shortfalls(&self, needs: &Self) -> Vec<String> {
        let mut shortfalls = Vec::new();
        if self.cpus < needs.cpus {
            shortfalls.push(format!("{} free, needs {}", count(self.cpus.into(), "CPU"), needs.cpus));
        }
        for (what, free, needed) in [("memory", self.memory, needs.memory), ("disk", self.disk, needs.disk)] {
            if free < needed {
                shortfalls.push(format!("{} of {what} free, needs {}", size(free), size(needed)));
            }
        }
        for (key, value) in &needs.labels {
            match self.labels.get(key) {
                Some(ours) if ours == value => {}
                Some(ours) => shortfalls.push(format!("has {key}={ours}, needs {key}={value}")),
                None => shortfalls.push(format!("lacks the label {key}={value}")),
            }
        }
        shortfalls
    }
}

/// Collects a site's labels, which have one value for each key.
pub fn site_labels(given: &[(LabelKey, LabelValue)]) -> Result<BTreeMap<LabelKey, LabelValue>> {
    let labels: BTreeMap<_, _> = given.iter().cloned().collect();
    if let Some((key, _)) = given.iter().find(|(key, value)| labels[key] != *value) {
        return Err(Kind::Usage.because(format!("the label {key} is given two values; a site has only one")));
    }
    if labels.len() > MAX_LABELS {
        return Err(Kind::Usage.because(format!("a site can have at most {MAX_LABELS} labels")));
    }
    Ok(labels)
}

/// A bare number is refused, since to qemu `-m 4096` means MiB and here it would mean bytes.
pub fn parse_size(text: &str) -> Result<u64> {
    let text = text.trim();
    let size = text
        .parse::<bytesize::ByteSize>()
        .ok()
        .filter(|size| size.0 == 0 || text.ends_with(char::is_alphabetic));
    size.map(|size| size.0)
        .ok_or_else(|| Kind::Usage.because("write a size with its unit, such as 512MiB or 8GB"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_needs_its_unit() {
        assert_eq!(
            ["8GiB", " 1.5 gb", "512M", "0"].map(parse_size),
            [8 << 30, 1_500_000_000, 512_000_000, 0].map(Ok)
        );
        for text in ["4096", "", "lots", "-1GB", "1,5GB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
