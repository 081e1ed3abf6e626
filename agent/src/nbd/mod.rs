//! Serves images to guests, whether or not they have arrived. `docs/nbd.md` is the manual.
//!
//! A `served` image answers from what is here. For the rest it waits on the `feeder`, which runs transfers from a
//! `supplier`, and has `foresight` say what to fetch before it is asked for.

mod door;
mod feeder;
mod foresight;
mod orders;
mod recorder;
mod served;
mod shelf;
mod supplier;

pub(crate) use door::Door;
pub(crate) use feeder::{Feeder, Fill};
pub(crate) use orders::{BootOrders, BootPolicy};
pub(crate) use served::{Served, Sole};
pub(crate) use shelf::ShelfOptions;
pub(crate) use supplier::Supplier;
