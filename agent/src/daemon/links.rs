//! Watches where the tags' paths lead, runs `--on-move` when one has moved, and keeps the site's report.
//!
//! Any command that shares the library may move a link, so it is the links themselves that are watched.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    time::{Duration, Instant},
};

use blockferry_host::task::Blocking;
use blockferry_library::Library;
use blockferry_model::{
    failure::Result,
    ids::ImageId,
    names::TagName,
    report::{Report, UnfinishedHook},
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};

use crate::{shell::Script, transfer::Unfinished};

const NOTE: &str = "moves.json";
const LOOK_EVERY: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(10 * 60);

pub(super) struct LinkWatch {
    pub(super) report: watch::Sender<Report>,
    pub(super) look_now: Notify,
    library: Library,
    on_move: Option<Script>,
    arrivals: Unfinished,
    moves: Mutex<Moves>,
    run_now: Notify,
}

/// Each tag's last move. It is written before the hook runs, so that runs at least once.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Moves {
    tags: BTreeMap<TagName, Move>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Move {
    from: Option<ImageId>,
    to: ImageId,
    is_done: bool,
    /// Why the hook last failed, how long it is left alone, and from when.
    #[serde(skip)]
    failure: Option<(String, Duration, Instant)>,
}

impl LinkWatch {
    /// Links that were there before the daemon had the hook have not moved.
    pub(super) fn new(
        library: Library,
        follows: BTreeSet<TagName>,
        on_move: Option<Script>,
        arrivals: Unfinished,
    ) -> Result<Self> {
        let links = library.tags.images()?;
        let standing = links
            .iter()
            .map(|(tag, &to)| (tag.clone(), Move { from: None, to, is_done: true, failure: None }));
        let noted = on_move.as_ref().map(|_| library.directory.note(NOTE)).transpose()?;
        let moves = noted.map(|noted| noted.unwrap_or_else(|| Moves { tags: standing.collect() }));
        library.directory.set_note(NOTE, moves.as_ref())?;
        let (report, moves) =
            (watch::Sender::new(Report { follows, ..Report::default() }), moves.unwrap_or_default().into());
        let watch = Self {
            report,
            look_now: Notify::new(),
            library,
            on_move,
            arrivals,
            moves,
            run_now: Notify::new(),
        };
        watch.take(links);
        Ok(watch)
    }

    pub(super) async fn run(&self) -> Infallible {
        tokio::select! {
            never = self.keep_looking() => never,
            never = self.keep_running_the_hook() => never,
        }
    }

    async fn keep_looking(&self) -> Infallible {
        let (mut seen, mut arrivals) = (None, self.arrivals.subscribe());
        loop {
            let (before, failed) =
                (seen.take(), Vec::from_iter(arrivals.borrow_and_update().keys().copied()));
            let look = move |library: &Library| {
                let stamp = library.tags.stamp()?;
                let links = (before.as_ref() != Some(&stamp)).then(|| library.tags.images()).transpose()?;
                Ok((
                    stamp,
                    links,
                    Vec::from_iter(
                        failed.into_iter().filter(|&image| matches!(library.records.get(image), Ok(None))),
                    ),
                ))
            };
            match self.library.blocking(look).await {
                Ok((stamp, links, removed)) => {
                    self.arrivals.send_if_modified(|all| {
                        all.extract_if(.., |image, _| removed.contains(image)).count() > 0
                    });
                    self.take(links.unwrap_or_else(|| self.report.borrow().links.clone()));
                    seen = Some(stamp);
                }
                Err(failure) => {
                    self.library.directory.warn_once(format!("cannot read the tags' paths: {failure}"))
                }
            }
            tokio::select! {
                _ = tokio::time::timeout(LOOK_EVERY, self.look_now.notified()) => {}
                _ = arrivals.changed() => {}
            }
        }
    }

    /// A link and its hook are reported together, so a move never looks done before the hook has run.
    fn take(&self, links: BTreeMap<TagName, ImageId>) {
        let mut moves = self.moves.lock();
        for (tag, &to) in links.iter().filter(|_| self.on_move.is_some()) {
            let from = moves.tags.get(tag).map(|last| last.to);
            if from != Some(to) {
                moves.tags.insert(tag.clone(), Move { from, to, is_done: false, failure: None });
                self.run_now.notify_one();
            }
        }
        let unfinished = moves.tags.iter().filter(|(tag, moved)| !moved.is_done && links.contains_key(tag));
        let mut hooks = Vec::from_iter(unfinished.map(|(tag, moved)| UnfinishedHook {
            tag: Some(tag.clone()),
            image: moved.to,
            failure: moved.failure.as_ref().map(|failure| failure.0.clone()),
        }));
        hooks.extend(self.arrivals.borrow().iter().map(|(&image, failure)| UnfinishedHook {
            tag: None,
            image,
            failure: failure.clone(),
        }));
        self.report.send_if_modified(|report| {
            let is_new = (&report.links, &report.hooks) != (&links, &hooks);
            (report.links, report.hooks) = (links, hooks);
            is_new
        });
    }

    /// One at a time. One that has failed is run again, ever less often.
    async fn keep_running_the_hook(&self) -> Infallible {
        let Some(script) = &self.on_move else { return std::future::pending().await };
        loop {
            let is_due = |(tag, moved): &(TagName, Move)| {
                let is_linked = self.report.borrow().links.contains_key(tag);
                is_linked
                    && !moved.is_done
                    && moved.failure.as_ref().is_none_or(|(_, pause, since)| since.elapsed() >= *pause)
            };
            let moves = self.moves.lock().clone();
            let Some((tag, moved)) = moves.tags.into_iter().find(is_due) else {
                let _ = tokio::time::timeout(LOOK_EVERY, self.run_now.notified()).await;
                continue;
            };
            if moved.failure.is_none() {
                self.save().await;
            }
            let failure = self.run_hook(script, &tag, &moved).await.err().map(|how| {
                let pause = moved.failure.as_ref().map_or(FIRST_PAUSE, |failure| LONGEST_PAUSE.min(2 * failure.1));
                tracing::warn!(image = %moved.to, "the --on-move command for {tag} {how}; it is run again in {} s", pause.as_secs());
                (format!("the site's --on-move command for {tag} {how}"), pause, Instant::now())
            });
            let has_succeeded = failure.is_none();
            if let Some(last) = self
                .moves
                .lock()
                .tags
                .get_mut(&tag)
                .filter(|last| (last.from, last.to) == (moved.from, moved.to))
            {
                (last.is_done, last.failure) = (has_succeeded, failure);
            }
            if has_succeeded {
                self.save().await;
            }
            self.look_now.notify_one();
        }
    }

    async fn save(&self) {
        let moves = self.moves.lock().clone();
        if let Err(failure) =
            self.library.blocking(move |library| library.directory.set_note(NOTE, Some(&moves))).await
        {
            self.library.directory.warn_once(format!("after a restart, --on-move may run again: {failure}"));
        }
    }

    async fn run_hook(
        &self,
        script: &Script,
        tag: &TagName,
        &Move { from, to, .. }: &Move,
    ) -> Result<(), String> {
        let look = move |Library { records, locks, directory, .. }: &Library| {
            let (lease, old) = (locks.lease(to)?, from.and_then(|from| records.usable_file(from).ok()?));
            let (record, file) =
                records.get(to)?.zip(records.usable_file(to)?).ok_or_else(|| directory.not_held(to))?;
            Ok((lease, record, file, old.map(|(path, _)| path)))
        };
        let (_lease, record, file, old_path) =
            self.library.blocking(look).await.map_err(|failure| format!("could not be run: {failure}"))?;
        let mut command = script.about(to, &record.description, &file);
        command.env("FERRY_TAG", tag.as_str()).env("FERRY_OLD_IMAGE_PATH", old_path.unwrap_or_default());
        command.env("FERRY_OLD_IMAGE_UUID", from.map(|from| from.to_string()).unwrap_or_default());
        let output = script.run_quietly(command).await?;
        tracing::info!(image = %to, output, "the --on-move command for {tag} has succeeded");
        Ok(())
    }
}
