//! Turns what a user wrote for each wave into sites.

use std::collections::BTreeSet;

use blockferry_model::{
    failure::{Kind, Result},
    names::{Patterns, SiteName, TagName, parse_label, printable},
};

use super::{Site, Sites};

/// Each wave is names, patterns and labels. A site goes with the first wave that has it.
pub(crate) fn resolve(
    written: &[Vec<String>],
    tags: &[&TagName],
    sites: &Sites,
) -> Result<Vec<Vec<SiteName>>> {
    let (mut waves, mut taken) = (Vec::new(), BTreeSet::new());
    for words in written {
        let mut wave = Vec::new();
        for word in words {
            wave.extend(select(word, tags, sites)?.into_iter().filter(|&name| taken.insert(name)).cloned());
        }
        if wave.is_empty() {
            let words = printable(&words.join(","));
            return Err(Kind::Usage.because(format!(
                "the wave {words:?} has no site that an earlier one does not; leave it out"
            )));
        }
        waves.push(wave);
    }
    Ok(waves)
}

/// A site that follows only other tags is passed over, unless it is named outright.
pub(crate) fn select<'a>(word: &str, tags: &[&TagName], sites: &'a Sites) -> Result<Vec<&'a SiteName>> {
    let ignored = |site: &Site| tags.iter().find(|tag| site.ignores(tag));
    if let Some(tag) = word.parse().ok().and_then(|name| ignored(sites.get(&name)?)) {
        return Err(Kind::Conflict.because(format!(
            "{word} follows other tags than {tag}; start its daemon with --follow {tag} too"
        )));
    }
    let takers = sites.iter().filter(|(_, site)| ignored(site).is_none());
    let chosen = if word.contains('=') {
        let (key, value) = parse_label(word)?;
        Vec::from_iter(takers.filter(|(_, site)| site.labels.get(&key) == Some(&value)))
    } else {
        let pattern = Patterns::try_from(vec![word.to_owned()])?;
        Vec::from_iter(takers.filter(|(name, _)| pattern.allow(name.as_str())))
    };
    if chosen.is_empty() {
        let word = printable(word);
        return Err(Kind::NotFound
            .because(format!("no site that has run a daemon fits {word}; `tracker sites` lists them")));
    }
    Ok(chosen.into_iter().map(|(name, _)| name).collect())
}
