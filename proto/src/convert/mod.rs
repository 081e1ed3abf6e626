//! Turns the model's types into messages and back. Whatever comes in is checked here.

mod delivery;
mod draft;
mod fleet;
mod image;
mod manifest;
mod plan;
mod release;
mod runs;
