//! Why a file system, or a part of one, is not believed.

use blockferry_model::failure::Failure;

#[derive(Debug)]
pub(super) enum Doubt {
    /// The disk could not be read, which is no fault of the guest's.
    Unread(Failure),
    Damaged(&'static str),
    /// It would take more time or memory than is allowed.
    TooLarge,
}

pub(super) type Believed<T> = Result<T, Doubt>;

pub(super) fn sound(holds: bool, otherwise: &'static str) -> Believed<()> {
    if holds { Ok(()) } else { Err(Doubt::Damaged(otherwise)) }
}
