//! The pushes of the corpus that are measured.

#[derive(Clone, Copy)]
pub(crate) struct Release {
    pub(crate) name: &'static str,
    pub(crate) disk: &'static str,
    pub(crate) held: &'static [&'static str],
}

/// The commonest push: an application's next release, installed in place.
pub(crate) const UPDATE: Release = Release { name: "web-1b", disk: "web-1b", held: &["web-1"] };

pub(crate) const FRESH_BUILD: Release = Release { name: "web-2", disk: "web-2", held: &["web-1"] };
pub(crate) const SECURITY_UPDATES: Release = Release { name: "base-2", disk: "base-2", held: &["base-1"] };
pub(crate) const GENERIC_KERNEL: Release =
    Release { name: "generic-2", disk: "generic-2", held: &["generic-1"] };
pub(crate) const COMBINED: Release = Release { name: "combo-1", disk: "combo-1", held: &["web-1", "db-1"] };
pub(crate) const FIRST: Release = Release { name: "first", disk: "web-1", held: &[] };

pub(crate) const RELEASES: [Release; 7] = [
    UPDATE,
    FRESH_BUILD,
    SECURITY_UPDATES,
    GENERIC_KERNEL,
    COMBINED,
    Release { name: "web-1", disk: "web-1", held: &["base-1"] },
    FIRST,
];
