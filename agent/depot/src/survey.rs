//! All that a depot has, as its documents say.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::ImageId,
    names::{TagName, printable},
};
use futures::{StreamExt, stream};

use crate::{
    depot::Depot,
    format::{Contents, Entry, Folder, Key, Move, Object, Tagged},
    store::AT_ONCE,
    tags::all_moves,
};

/// How often the list is written again because others are publishing. The last of them will see to it.
const MOST_LISTINGS: usize = 5;

#[derive(Default)]
pub struct Survey {
    pub entries: BTreeMap<ImageId, Entry>,
    pub tags: BTreeMap<TagName, Tagged>,
    /// For each tag, oldest first and with the current one.
    pub moves: BTreeMap<TagName, Vec<Move>>,
    /// The documents that are left out.
    pub unreadable: Vec<Failure>,
}

impl Survey {
    pub(crate) fn objects(&self) -> BTreeSet<Object> {
        self.entries.values().flat_map(Entry::objects).collect()
    }

    /// The room that packs and indexes take, and that patches do.
    pub fn bytes(&self) -> (u64, u64) {
        let packed =
            self.entries.values().flat_map(|entry| &entry.packed).flat_map(|packed| packed.objects());
        let packed = BTreeSet::from_iter(packed).iter().map(|object| object.size).sum();
        (packed, self.objects().iter().map(|object| object.size).sum::<u64>() - packed)
    }

    /// The image with this prefix of a uuid, or else the latest with this name.
    pub fn find(&self, reference: &str) -> Result<Option<ImageId>> {
        let prefix = reference.to_lowercase();
        let prefixed = Vec::from_iter(
            self.entries.keys().filter(|image| !prefix.is_empty() && image.to_string().starts_with(&prefix)),
        );
        let named = self.entries.values().filter(|entry| entry.description.answers_to(reference));
        match (&prefixed[..], named.max_by_key(|entry| entry.published)) {
            ([only], named) if named.is_none() || reference.len() >= ImageId::SHORT => Ok(Some(**only)),
            ([_, _, ..], None) => Err(Kind::Usage.because(format!(
                "several images begin with {}; give more of the uuid",
                printable(reference)
            ))),
            (_, named) => Ok(named.map(Entry::image)),
        }
    }
}

impl Depot {
    pub async fn survey(&self) -> Result<Survey> {
        let contents = self.ensure_exists().await?;
        let mut survey = Survey::default();
        // An image is written before its tag, so it is read after it.
        let tags = self.keys(Folder::Tags, &contents.tags).await?.into_iter().map(async |key| {
            let Some(tagged) = self.tagged_at(&key).await? else { return Ok(None) };
            let history = self.get(&Key::of_tag(Folder::History, &tagged.tag)).await;
            Ok(Some((tagged, history)))
        });
        for (tagged, history) in survey.read_all(tags.collect()).await? {
            let history = survey.note(history)?.map(|(history, _)| history);
            survey.moves.insert(tagged.tag.clone(), all_moves(history, Some(&tagged)));
            survey.tags.insert(tagged.tag.clone(), tagged);
        }
        let mut images = BTreeSet::from_iter(self.keys(Folder::Images, &contents.images).await?);
        images.extend(survey.tags.values().map(|tagged| Key::image(tagged.last.image)));
        let entries = survey.read_all(images.iter().map(|key| self.entry_at(key)).collect()).await?;
        survey.entries = entries.into_iter().map(|entry| (entry.image(), entry)).collect();
        Ok(survey)
    }

    async fn ensure_exists(&self) -> Result<Contents> {
        match self.get::<Contents>(&Key::contents()).await {
            Ok(None) => Err(Kind::NotFound
                .because(format!("there is no depot at {self}; check the address, or run `agent publish`"))),
            // Only a web server cannot do without its list.
            Err(failure) if failure.kind == Kind::Verification && self.keeper().is_ok() => {
                Ok(Contents::default())
            }
            read => Ok(read?.unwrap_or_default().0),
        }
    }

    async fn keys(&self, folder: Folder, listed: &[String]) -> Result<Vec<Key>> {
        match self.keeper() {
            Ok(keeper) => {
                keeper.keys(folder).await.map_err(|failure| failure.during(format!("cannot list {self}")))
            }
            Err(_) => Ok(listed.iter().filter_map(|name| Key::listed(folder, name)).collect()),
        }
    }

    /// Makes a depot here if there is none, and fails if it is of a later format or cannot be written.
    pub async fn establish(&self) -> Result<()> {
        self.keeper()?;
        self.update(&Key::contents(), |contents: Option<Contents>| {
            Ok((contents.unwrap_or_default(), Vec::new()))
        })
        .await
        .map(drop)
    }

    /// Brings up to date the list that readers of a web server go by.
    pub async fn relist(&self) -> Result<()> {
        let names = async |folder| {
            Result::<_>::Ok(Vec::from_iter(BTreeSet::from_iter(
                self.keys(folder, &[]).await?.iter().map(Key::name),
            )))
        };
        for _ in 0..MOST_LISTINGS {
            let (listed, revision) = self.get_to_replace(&Key::contents()).await?;
            let found = Contents { images: names(Folder::Images).await?, tags: names(Folder::Tags).await? };
            if listed.as_ref() == Some(&found) {
                break;
            }
            self.put(&Key::contents(), &found, &[], revision.as_ref()).await?;
        }
        Ok(())
    }
}

impl Survey {
    async fn read_all<T>(&mut self, reads: Vec<impl Future<Output = Result<Option<T>>>>) -> Result<Vec<T>> {
        let (mut reads, mut all) = (stream::iter(reads).buffered(AT_ONCE), Vec::new());
        while let Some(read) = reads.next().await {
            all.extend(self.note(read)?);
        }
        Ok(all)
    }

    /// A document that is damaged, or of a later format, costs only itself.
    fn note<T>(&mut self, read: Result<Option<T>>) -> Result<Option<T>> {
        match read {
            Err(failure) if matches!(failure.kind, Kind::Verification | Kind::Other) => {
                self.unreadable.push(failure);
                Ok(None)
            }
            read => read,
        }
    }
}
