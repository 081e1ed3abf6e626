//! Reading a tag, and moving it.

use blockferry_model::{failure::Result, ids::ImageId, names::TagName};

use crate::{
    depot::Depot,
    format::{Folder, History, Key, Move, Tagged, sound},
    store::Revision,
};

/// Older moves are forgotten.
const LONGEST_HISTORY: usize = 1000;

/// A tag as a publisher has found it.
pub struct Standing {
    tag: TagName,
    pub current: Option<Tagged>,
    revision: Option<Revision>,
    /// Oldest first, with the current one.
    moves: Vec<Move>,
}

impl Standing {
    pub fn last_move(&self) -> Option<&Move> {
        self.moves.last()
    }

    /// The images that it has named, the latest first.
    pub fn images(&self) -> Vec<ImageId> {
        latest_first(&self.moves)
    }
}

pub(crate) fn latest_first(moves: &[Move]) -> Vec<ImageId> {
    let mut seen = std::collections::BTreeSet::new();
    moves.iter().rev().map(|moved| moved.image).filter(|&image| seen.insert(image)).collect()
}

/// A publisher that was killed may have put the current move into the history already.
pub(crate) fn all_moves(history: Option<History>, current: Option<&Tagged>) -> Vec<Move> {
    let mut moves = history.unwrap_or_default().moves;
    moves.extend(current.map(|current| current.last.clone()));
    moves.dedup();
    moves
}

impl Depot {
    /// It takes one request.
    pub async fn tagged(&self, tag: &TagName) -> Result<Option<Tagged>> {
        self.tagged_at(&Key::of_tag(Folder::Tags, tag)).await
    }

    pub(crate) async fn tagged_at(&self, key: &Key) -> Result<Option<Tagged>> {
        let Some((tagged, _)) = self.get::<Tagged>(key).await? else { return Ok(None) };
        let is_its_own = Key::of_tag(Folder::Tags, &tagged.tag) == *key;
        sound(is_its_own, "it is another tag's")
            .and_then(|()| tagged.checked())
            .map(Some)
            .map_err(|failure| self.about(key, failure))
    }

    pub async fn standing(&self, tag: &TagName) -> Result<Standing> {
        // The tag is read first, so that its history has all the moves before it.
        let (current, revision) = self.get_to_replace::<Tagged>(&Key::of_tag(Folder::Tags, tag)).await?;
        let (history, _) = self.get_to_replace(&Key::of_tag(Folder::History, tag)).await?;
        let current = current.and_then(|current| current.checked().ok());
        Ok(Standing { tag: tag.clone(), moves: all_moves(history, current.as_ref()), current, revision })
    }

    /// The last write of a release. It is false if the tag has moved since it was found standing so.
    pub async fn move_tag(&self, from: &Standing, to: &Tagged) -> Result<bool> {
        if let Some(left) = from.current.as_ref().filter(|current| current.last != to.last) {
            let add = |history: Option<History>| {
                let mut moves = history.unwrap_or_default().moves;
                moves.extend((!moves.contains(&left.last)).then(|| left.last.clone()));
                moves.drain(..moves.len().saturating_sub(LONGEST_HISTORY));
                Ok((History { moves }, Vec::new()))
            };
            self.update(&Key::of_tag(Folder::History, &from.tag), add).await?;
        }
        self.put(&Key::of_tag(Folder::Tags, &from.tag), to, &[], from.revision.as_ref()).await
    }
}
