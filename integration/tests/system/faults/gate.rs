//! Holds a program at a fail point while a test changes something under it.

use std::{fs, path::PathBuf};

use blockferry_integration::{Lab, Program, wait_until};

pub(crate) struct Gate {
    point: &'static str,
    file: PathBuf,
}

impl Gate {
    pub(crate) fn at(lab: &Lab, point: &'static str) -> Self {
        Self { point, file: lab.path(format!("held-at-{point}")) }
    }

    /// The program stops the first time that it comes to the point.
    pub(crate) fn arm(&self, program: Program) -> Program {
        program.faults(&format!("{}=1*return(hold:{})", self.point, self.file.display()))
    }

    /// Waits for the program to stop, runs `meddle`, and lets it go on.
    pub(crate) fn pass_after(&self, meddle: impl FnOnce()) {
        wait_until(self.point, || self.file.exists());
        meddle();
        fs::remove_file(&self.file).unwrap();
    }
}
