//! One depot: its documents as types, and failures that name the depot and the file.

use std::{fmt, ops::Range, sync::Arc, time::Duration};

use blockferry_host::task::blocking;
use blockferry_model::{
    boot::{BootOrder, KnownOrder},
    failure::{Failure, Kind, Result},
    ids::ImageId,
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    format::{self, Entry, Key, Name, Object, sound},
    location::Location,
    store::{self, AT_ONCE, Body, Keeper, Manners, Replacement, Revision, Store},
};

/// How often a change to a document is made again because another came first.
const MOST_TRIES: u32 = 50;
/// With another depot to turn to, one that is in trouble is given no longer than this.
const WITH_A_SPARE: Duration = Duration::from_secs(10);

/// Its clones share connections.
#[derive(Clone)]
pub struct Depot {
    location: Arc<Location>,
    store: Arc<dyn Store>,
}

/// What an object is, for messages.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Part {
    Pack,
    Index,
    Patch,
    BootOrder,
}

impl Depot {
    /// Nothing is contacted yet.
    pub fn open(location: &Location, manners: Manners) -> Result<Self> {
        Ok(Self { store: store::open(location, manners)?.into(), location: location.clone().into() })
    }

    /// Opens depots that stand in for each other, in this order.
    pub fn open_all(locations: &[Location], manners: &Manners) -> Result<Vec<Self>> {
        let open = |(index, location)| {
            let limit = if index + 1 < locations.len() { WITH_A_SPARE } else { Duration::MAX };
            Self::open(location, Manners { retry_for: manners.retry_for.min(limit), ..manners.clone() })
        };
        locations.iter().enumerate().map(open).collect()
    }

    pub async fn entry(&self, image: ImageId) -> Result<Option<Entry>> {
        self.entry_at(&Key::image(image)).await
    }

    pub async fn boot_order(&self, entry: &Entry) -> Result<Option<KnownOrder>> {
        let Some(boot) = entry.boot else { return Ok(None) };
        let order = self.load(Part::BootOrder, boot.order, BootOrder::decode).await?;
        Ok(Some(KnownOrder { order, is_own: boot.own }))
    }

    pub(crate) async fn entry_at(&self, key: &Key) -> Result<Option<Entry>> {
        let Some((entry, _)) = self.get::<Entry>(key).await? else { return Ok(None) };
        let checked =
            sound(Key::image(entry.image()) == *key, "it is another image's").and_then(|()| entry.checked());
        checked.map(Some).map_err(|failure| self.about(key, failure))
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<(T, Revision)>> {
        let Some((text, revision)) = self.get_text(key).await? else { return Ok(None) };
        Ok(Some((format::from_json(&text).map_err(|failure| self.about(key, failure))?, revision)))
    }

    async fn get_text(&self, key: &Key) -> Result<Option<(Bytes, Revision)>> {
        self.store.get(key).await.map_err(|failure| self.about(key, failure))
    }

    /// For a writer, to whom a damaged document is as good as none. One of a later format stays an error.
    pub(crate) async fn get_to_replace<T: DeserializeOwned>(
        &self,
        key: &Key,
    ) -> Result<(Option<T>, Option<Revision>)> {
        let Some((text, revision)) = self.get_text(key).await? else { return Ok((None, None)) };
        match format::from_json(&text).map_err(|failure| self.about(key, failure)) {
            Err(failure) if failure.kind == Kind::Verification => {
                tracing::warn!("{failure}; it is written anew");
                Ok((None, Some(revision)))
            }
            read => Ok((Some(read?), Some(revision))),
        }
    }

    /// False if it is no longer the revision that this `replaces`.
    pub(crate) async fn put(
        &self,
        key: &Key,
        content: &impl Serialize,
        keeps: &[Object],
        replaces: Option<&Revision>,
    ) -> Result<bool> {
        let text = Bytes::from(format::to_json(content)?);
        let is_put = self.keeper()?.put(key, Replacement { text: text.clone(), keeps, replaces }).await;
        // A write whose answer was lost is made again, and then finds that it has itself come first.
        Ok(is_put.map_err(|failure| self.about(key, failure))?
            || self.get_text(key).await?.is_some_and(|(now, _)| now == text))
    }

    /// Replaces a document with what `change` makes of it, unless that is the same.
    pub(crate) async fn update<T: Serialize + DeserializeOwned + Clone + PartialEq>(
        &self,
        key: &Key,
        change: impl Fn(Option<T>) -> Result<(T, Vec<Object>)>,
    ) -> Result<T> {
        for _ in 0..MOST_TRIES {
            let (before, revision) = self.get_to_replace::<T>(key).await?;
            let (after, keeps) = change(before.clone())?;
            if before.as_ref() == Some(&after) || self.put(key, &after, &keeps, revision.as_ref()).await? {
                return Ok(after);
            }
        }
        Err(self.about(key, Kind::Conflict.because("others keep changing it; try again")))
    }

    pub(crate) fn keeper(&self) -> Result<&dyn Keeper> {
        self.store.keeper().ok_or_else(|| {
            Kind::Usage.because(format!(
                "{self} can only be read; give the directory or the s3:// bucket that it serves"
            ))
        })
    }

    pub(crate) fn heeds_ranges(&self) -> bool {
        self.store.heeds_ranges()
    }

    pub(crate) fn read(&self, object: Object, range: Range<u64>) -> Body<'_> {
        self.store.read(object, range)
    }

    /// Reads a small object, holds it against its name, and has `parse` make sense of it.
    pub(crate) async fn load<T: Send + 'static>(
        &self,
        part: Part,
        object: Object,
        parse: impl FnOnce(&[u8]) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let load = async {
            sound(object.size <= format::LONGEST_TEXT, "it is far too long")?;
            let bytes = self.read(object, 0..object.size).try_collect::<Vec<_>>().await?.concat();
            blocking(move || {
                sound(Name::of(&bytes) == object.name, "its SHA-256 is wrong").and_then(|()| parse(&bytes))
            })
            .await
        };
        load.await.map_err(|failure| self.about_object(part, object, failure))
    }

    pub(crate) async fn has_all(&self, objects: impl IntoIterator<Item = Object>) -> Result<bool> {
        let looks = Vec::from_iter(objects.into_iter().map(|object| self.has(object)));
        stream::iter(looks).buffer_unordered(AT_ONCE).try_all(async |has| has).await
    }

    async fn has(&self, object: Object) -> Result<bool> {
        self.store
            .has(object)
            .await
            .map_err(|failure| failure.during(format!("{self}/{}", object.name.path())))
    }

    /// Writes an object, unless it is there: a publisher that was killed may have left it.
    pub(crate) async fn store(&self, object: Object, bytes: Vec<u8>) -> Result<()> {
        if self.has(object).await? {
            return Ok(());
        }
        self.keeper()?
            .write(object, bytes.into())
            .await
            .map_err(|failure| failure.during(format!("cannot write to {self}")))
    }

    pub(crate) fn about(&self, key: &Key, failure: Failure) -> Failure {
        failure.during(format!("{self}/{}", key.path()))
    }

    /// An object that its entry names is due, so whatever keeps it away is the depot's fault and not the user's.
    pub(crate) fn about_object(&self, part: Part, object: Object, failure: Failure) -> Failure {
        let what = format!(
            "the {} {self}/{}",
            ["pack", "index", "patch", "boot order"][part as usize],
            object.name.path()
        );
        match failure.kind {
            Kind::Verification => failure.kind.because(format!("{what} is {failure}")),
            Kind::NotFound => Kind::Unreachable.because(format!("{what} is missing")),
            _ => Kind::Interrupted.because(format!("{what} cannot be read: {failure}")),
        }
    }
}

impl fmt::Display for Depot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.location.fmt(formatter)
    }
}
