//! Shell completions and man pages, made from the definition of the command line so that they cannot fall behind.

use std::{fs, path::PathBuf};

use blockferry_model::failure::{OnFile, Result};
use serde_json::json;

use super::Output;

#[derive(clap::Subcommand)]
pub enum Reference {
    /// Print the script that completes this program's commands in a shell
    #[command(after_help = "Example:\n  source <(agent completions bash; tracker completions bash)")]
    Completions { shell: clap_complete::Shell },

    /// Write a man page for each command into a directory
    #[command(hide = true)]
    ManPages { directory: PathBuf },
}

impl Reference {
    pub fn run(self, mut program: clap::Command, output: Output) -> Result<()> {
        match self {
            Self::Completions { shell } => {
                let (name, mut script) = (program.get_name().to_owned(), Vec::new());
                clap_complete::generate(shell, &mut program, name, &mut script);
                // The shell makes nothing of the difference, and a tab would be escaped as a control code.
                let script = String::from_utf8_lossy(&script).replace('\t', " ");
                output.print(&json!({"script": script}), &script)
            }
            Self::ManPages { directory } => {
                fs::create_dir_all(&directory)
                    .and_then(|()| clap_mangen::generate_to(program, &directory))
                    .on("write man pages in", &directory)?;
                output.print(&json!({"directory": directory.display().to_string()}), "")
            }
        }
    }
}
