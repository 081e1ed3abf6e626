//! Hands a delivered disk to the site's own system.

use std::{collections::BTreeMap, path::PathBuf};

use blockferry_disk::Format;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    image::Description,
};
use tokio::sync::watch;

use crate::shell::Script;

/// The images that the command is running for, and with the reason, those that it has failed for.
pub(crate) type Unfinished = watch::Sender<BTreeMap<ImageId, Option<String>>>;

/// `--on-available`.
#[derive(Clone)]
pub(crate) struct Hook {
    pub(crate) script: Script,
    pub(crate) unfinished: Unfinished,
}

/// Notes how a run has ended, even one that is dropped.
struct Run<'a> {
    unfinished: &'a Unfinished,
    image: ImageId,
    failure: Option<String>,
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.unfinished.send_modify(|all| {
            all.remove(&self.image);
            all.extend(self.failure.take().map(|failure| (self.image, Some(failure))));
        });
    }
}

impl Hook {
    pub(crate) async fn run(
        &self,
        image: ImageId,
        description: &Description,
        file: &(PathBuf, Format),
    ) -> Result<()> {
        let (Self { script, unfinished }, told) =
            (self, |how: &str| format!("the site's --on-available command {how}"));
        unfinished.send_modify(|all| drop(all.insert(image, None)));
        let mut run = Run { unfinished, image, failure: Some(told("was interrupted")) };
        let ended = script.run_quietly(script.about(image, description, file)).await;
        run.failure = ended.as_ref().err().map(|how| told(how));
        let output = ended.map_err(|how| {
            Kind::Other.because(format!("the image arrived, but {}; push again to rerun it", told(&how)))
        })?;
        tracing::info!(%image, output, "the --on-available command has succeeded");
        Ok(())
    }
}
