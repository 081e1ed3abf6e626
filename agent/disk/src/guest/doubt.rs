//! Why a file system, or a part of one, is not believed.

use std::fmt;

use blockferry_model::failure::Failure;

#[derive(Debug)]
pub(super) enum Doubt {
    /// The disk could not be read, which is no fault of the guest's.
    Unread(Failure),
    /// It was not shut down, so its maps may lag behind its journal or its files.
    Unclean(&'static str),
    Damaged(&'static str),
    /// What it has that is not understood here.
    Unknown(String),
    /// Something else may own its bytes.
    Contested(&'static str),
    Hibernated,
    /// It is swap, and something else on the disk shows that the guest was not shut down.
    MayResume,
    /// It would take more time or memory than is allowed.
    TooLarge,
}

pub(super) type Believed<T> = Result<T, Doubt>;

pub(super) fn sound(holds: bool, otherwise: &'static str) -> Believed<()> {
    if holds { Ok(()) } else { Err(Doubt::Damaged(otherwise)) }
}

pub(super) fn clean(holds: bool, otherwise: &'static str) -> Believed<()> {
    if holds { Ok(()) } else { Err(Doubt::Unclean(otherwise)) }
}

pub(super) fn alone(holds: bool, otherwise: &'static str) -> Believed<()> {
    if holds { Ok(()) } else { Err(Doubt::Contested(otherwise)) }
}

pub(super) fn understood(holds: bool, otherwise: &str) -> Believed<()> {
    if holds { Ok(()) } else { Err(Doubt::Unknown(otherwise.into())) }
}

/// For a word of feature bits.
pub(super) fn only_known(word: &str, bits: u64, known: u64) -> Believed<()> {
    understood(bits & !known == 0, &format!("it has an unknown feature ({word} {:#x})", bits & !known))
}

/// The cause, and what to do.
impl fmt::Display for Doubt {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const IN_THE_GUEST: &str = "run fstrim in the guest instead";
        match self {
            Self::Unread(failure) => failure.fmt(formatter),
            Self::Unclean(why) => {
                write!(formatter, "it is not clean: {why}; shut the guest down properly, or run fsck on it")
            }
            Self::Damaged(why) => write!(formatter, "it seems damaged: {why}; run fsck on it"),
            Self::Unknown(what) => write!(formatter, "{what}; {IN_THE_GUEST}"),
            Self::Contested(why) => write!(formatter, "{why}; check the disk with fdisk and wipefs"),
            Self::Hibernated => {
                write!(formatter, "it holds a hibernated system; resume that and shut it down")
            }
            Self::MayResume => {
                write!(formatter, "the guest was not shut down, and may resume; shut it down properly")
            }
            Self::TooLarge => write!(formatter, "its maps are too large to check; {IN_THE_GUEST}"),
        }
    }
}
