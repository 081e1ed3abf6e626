//! One site's agent: its parts, wired together. Only the commands and the daemon know it whole.

use std::{num::NonZero, sync::Arc};

use blockferry_common::net::{Dialer, Meter};
use blockferry_engine::{Engine, Workers, plan_from_manifests};
use blockferry_host::{queue::DEFAULT_AT_ONCE, task::Blocking};
use blockferry_library::Library;
use blockferry_model::{
    failure::Result,
    ids::ImageId,
    plan::{Exclusions, Plan},
};
use blockferry_peer::{Links, Registrar, Sender, client::Tracker};

use crate::{
    export::{CheckedImage, SiteForm},
    removal::{Remover, settle},
    transfer::{Hook, Receiver},
};

pub struct Agent {
    pub(crate) library: Library,
    pub(crate) registrar: Registrar,
    pub(crate) links: Links,
    pub(crate) receiver: Arc<Receiver>,
    pub(crate) sender: Sender,
    pub(crate) dialer: Dialer,
    pub(crate) engine: Arc<Engine>,
    /// Counts this process's connection to the tracker, and the links that it supplies of its own accord.
    meter: Meter,
    /// It works from depots, and calls no tracker.
    pub(crate) is_alone: bool,
}

/// In what a daemon's agent differs from a command's.
pub(crate) struct Duties {
    pub(crate) at_once: NonZero<u16>,
    /// Sources can dial it.
    pub(crate) listens: bool,
    pub(crate) hook: Option<Hook>,
}

impl Agent {
    pub fn new(library: Library, dialer: Dialer) -> Self {
        let meter = Meter::default();
        let tracker = Tracker::connect(&dialer, &meter);
        Self::connected(library, dialer, tracker, meter)
    }

    /// One that shares a connection to the tracker, which `meter` counts.
    pub(crate) fn connected(library: Library, dialer: Dialer, tracker: Tracker, meter: Meter) -> Self {
        Self::wired(
            library,
            dialer,
            tracker,
            meter,
            Duties { at_once: DEFAULT_AT_ONCE, listens: false, hook: None },
        )
    }

    pub(crate) fn with_duties(self, duties: Duties) -> Self {
        let tracker = self.registrar.tracker().clone();
        Self {
            is_alone: self.is_alone,
            ..Self::wired(self.library, self.dialer, tracker, self.meter, duties)
        }
    }

    fn wired(library: Library, dialer: Dialer, tracker: Tracker, meter: Meter, duties: Duties) -> Self {
        let Duties { at_once, listens, hook } = duties;
        let registrar = Registrar::new(&library, tracker.clone());
        let links = Links::new(&library, dialer.clone(), tracker, meter.clone(), listens);
        let engine = Arc::new(Engine::new(library.clone(), at_once, Workers::threads()));
        let receiver = Receiver::new(engine.clone(), library.clone(), registrar.clone(), links.clone(), hook);
        let sender = Sender::new(links.clone(), &library, at_once);
        Self {
            library,
            registrar,
            links,
            receiver: receiver.into(),
            sender,
            dialer,
            engine,
            meter,
            is_alone: false,
        }
    }

    pub(crate) fn remover(&self) -> Remover<'_> {
        Remover { library: &self.library, registrar: self.tracked(), keeps_links: false }
    }

    pub(crate) fn alone_if(self, is_alone: bool) -> Self {
        Self { is_alone, ..self }
    }

    fn tracked(&self) -> Option<&Registrar> {
        Some(&self.registrar).filter(|_| !self.is_alone)
    }

    /// See [`settle`].
    pub(crate) async fn settle(&self) -> Result<bool> {
        settle(&self.library, self.tracked()).await
    }

    /// Makes a reconstitutable image available. The tracker has yet to be told.
    pub(crate) async fn reconstitute(&self, image: ImageId) -> Result<()> {
        let look = move |library: &Library| Ok((SiteForm::of(library)?, library.records.usable_file(image)?));
        if let (form @ (SiteForm::Qcow2 | SiteForm::Overlay), None) = self.library.blocking(look).await? {
            let _claim = self.engine.claim(image).await?;
            if form.write(&self.engine, &self.library, self.open(image).await?).await? {
                return Ok(());
            }
        }
        self.engine.reconstitute(image, self.plan_by_chance(image)).await
    }

    /// Opens an image that is available or reconstitutable here.
    pub(crate) async fn open(&self, image: ImageId) -> Result<CheckedImage> {
        CheckedImage::open(self.engine.open_local(image, self.plan_by_chance(image)).await?, &self.library)
            .await
    }

    /// Stopping the image also stops its parent.
    pub(crate) async fn open_with_parent(
        &self,
        image: ImageId,
        parent: Option<ImageId>,
    ) -> Result<(CheckedImage, Option<CheckedImage>)> {
        let image = self.open(image).await?;
        let Some(parent) = parent else { return Ok((image, None)) };
        let mut parent = self.open(parent).await?;
        parent.stop = image.stop.clone();
        Ok((image, Some(parent)))
    }

    async fn plan_by_chance(&self, image: ImageId) -> Result<Plan> {
        let Some(registrar) = self.tracked() else {
            return self.library.blocking(move |library| plan_from_manifests(library, image, &[image])).await;
        };
        registrar.sync().await?;
        registrar.local_plan(image, &Exclusions::default()).await
    }
}
