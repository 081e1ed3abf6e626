//! Makes the moves of `agent push` and `agent tag`, and the releases of `publish` and `rollout`. They are signed if a key was given.

use std::time::Duration;

use blockferry_host::task::Blocking;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::{SiteName, TagName, printable},
    release::{CLOCK_TOLERANCE, Release, Statement},
    time::Timestamp,
};
use blockferry_peer::client::{Move, Moved, Outset, Subject};
use blockferry_release::signer;
use futures::future::try_join_all;

use super::Session;
use crate::{agent::Agent, signing::Key};

/// How often a release is signed anew because another move came first.
pub(super) const MOST_TRIES: usize = 5;
const LONGEST_LIFE: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

#[derive(clap::Args)]
#[command(next_help_heading = "Signing")]
pub(super) struct SignOptions {
    /// Sign the release with this OpenSSH key: a file, env:VARIABLE, or a public key that ssh-agent has; may be
    /// repeated. If another key has signed this very move, the signature is added to that release
    #[arg(long, value_name = "KEY", env = "FERRY_SIGN", hide_env_values = true, allow_hyphen_values = true)]
    sign: Vec<String>,

    /// Sites take the release only for this long, such as 30d. Those that have it keep it
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    expires: Option<Duration>,

    /// Number the move at least this, as a site asks after the catalog was restored
    #[arg(long = "move", value_name = "N")]
    number: Option<u64>,

    /// Move a tag with no signature, although its last move had one
    #[arg(long)]
    unsigned: bool,
}

pub(super) struct Mover<'a> {
    session: &'a Session,
    options: &'a SignOptions,
    keys: Vec<Key>,
}

impl SignOptions {
    /// A key in the environment is there for many commands, and is passed over by one that `moves` no tag.
    pub(super) async fn mover<'a>(&'a self, session: &'a Session, moves: bool) -> Result<Mover<'a>> {
        let is_typed = session.typed.has("sign");
        let given = Vec::from_iter(
            self.sign.iter().filter(|key| is_typed || (moves && !self.unsigned && !key.is_empty())),
        );
        let mistake = match (is_typed, moves, self.unsigned) {
            (true, false, _) => Some("--sign signs the move of a tag, so it needs --tag"),
            (true, _, true) => Some("give either --sign or --unsigned"),
            _ if given.is_empty() && (self.expires.is_some() || self.number.is_some()) => {
                Some("--expires and --move are for a release, so they need --sign and a tag")
            }
            _ if self.expires == Some(Duration::ZERO) => {
                Some("with --expires 0, no site would take the release")
            }
            _ => None,
        };
        mistake.map_or(Ok(()), |mistake| Err(Kind::Usage.because(mistake)))?;
        Ok(Mover {
            session,
            options: self,
            keys: try_join_all(given.into_iter().map(|key| Key::load(key))).await?,
        })
    }
}

impl Mover<'_> {
    /// A signature vouches for an image, so the signer should not have only the tracker's word for which is meant.
    pub(super) async fn doubt(&self, agent: Option<&Agent>, reference: &str, image: ImageId) -> Result<()> {
        if self.keys.is_empty() || reference.parse::<ImageId>().is_ok() {
            return Ok(());
        }
        if let Some(agent) = agent
            && agent.library.blocking(move |library| library.records.holding(image)).await?.is_some()
        {
            return Ok(());
        }
        let reference = printable(reference);
        let who = if self.session.is_alone() { "depot" } else { "tracker" };
        self.session.output.warn(format!("only the {who} says that {reference} is {image}; to sign without trusting it, give the whole uuid"));
        Ok(())
    }

    /// With no image it is a rollback. `expect` is as the tracker takes it.
    pub(super) async fn prepare(
        &self,
        tag: &TagName,
        image: Option<ImageId>,
        expect: Option<String>,
        at: &[SiteName],
    ) -> Result<Move> {
        let mut step = self.session.tracker.prepare_move(tag, image, expect, self.session.author());
        step.at = at.into();
        self.signed(step.unsigned(self.options.unsigned)).await
    }

    /// Asks what [`Self::prepare_all`] needs. That can be done while the image is read, and so costs a push no round trip.
    pub(super) async fn look_ahead(&self, tags: &[TagName]) -> Option<Vec<Outset>> {
        let tags = tags.iter().filter(|_| !self.keys.is_empty());
        try_join_all(tags.map(|tag| self.session.tracker.outset(tag)))
            .await
            .ok()
            .filter(|outsets| !outsets.is_empty())
    }

    pub(super) async fn prepare_all(
        &self,
        agent: Option<&Agent>,
        tags: &[TagName],
        image: ImageId,
        outsets: Option<Vec<Outset>>,
    ) -> Result<Vec<Move>> {
        let root = match agent.filter(|_| outsets.is_some()) {
            Some(agent) => {
                agent.library.manifests.blocking(move |all| Ok(all.open(image)?.root())).await.ok()
            }
            None => None,
        };
        let Some((root, outsets)) = root.zip(outsets) else {
            return try_join_all(tags.iter().map(|tag| self.prepare(tag, Some(image), None, &[]))).await;
        };
        let (subject, mut moves) =
            (Subject { seal: root.seal(), size: root.size, earlier: None }, Vec::new());
        for (tag, outset) in tags.iter().zip(&outsets) {
            let step = self.session.tracker.prepare_move(tag, Some(image), None, self.session.author());
            moves.push(self.sign(step, outset, &subject).await?);
        }
        Ok(moves)
    }

    /// One that `may_overtake` other moves is signed again if any came first.
    pub(super) async fn make(&self, step: &Move, may_overtake: bool) -> Result<Moved> {
        let (mut step, mut tries) =
            (step.clone(), if may_overtake && !self.keys.is_empty() { MOST_TRIES } else { 0 });
        loop {
            match self.session.patience.persist(|| step.make()).await {
                Err(failure) if failure.kind == Kind::Conflict && tries > 0 => {
                    (step, tries) = (self.signed(step).await?, tries - 1)
                }
                made => return made,
            }
        }
    }

    /// Signs anew those that another move has overtaken, which sites then refuse. Says whether there were any.
    pub(super) async fn catch_up(&self, moves: &mut [Move]) -> Result<bool> {
        let mut any = false;
        for step in moves {
            let Some(ours) = &step.statement else { continue };
            let Outset { current, .. } = self.session.tracker.outset(&step.tag).await?;
            if current.is_some_and(|current| !ours.may_follow(&current.statement)) {
                (*step, any) = (self.signed(step.clone()).await?, true);
            }
        }
        Ok(any)
    }

    async fn signed(&self, step: Move) -> Result<Move> {
        if self.keys.is_empty() {
            return Ok(step);
        }
        let Session { patience, tracker, .. } = self.session;
        let (outset, subject) =
            patience.persist(|| tracker.outset_with(&step.tag, step.image, step.at.first(), false)).await?;
        self.sign(step, &outset, &subject).await
    }

    async fn sign(&self, step: Move, outset: &Outset, subject: &Subject) -> Result<Move> {
        self.check_image(&step.tag, step.image, subject)?;
        let release = self.release(&step.tag, outset, subject, step.image.is_some()).await?;
        Ok(step.with_release(release))
    }

    /// The release of a roll-out, if there is a key. Where it `goes_back`, it is the tracker that has chosen the image.
    pub(super) async fn release_of(
        &self,
        tag: &TagName,
        image: ImageId,
        goes_back: bool,
    ) -> Result<Option<Release>> {
        if self.keys.is_empty() {
            return Ok(None);
        }
        let Session { patience, tracker, .. } = self.session;
        let (outset, subject) =
            patience.persist(|| tracker.outset_with(tag, Some(image), None, goes_back)).await?;
        self.check_image(tag, Some(image).filter(|_| !goes_back), &subject)?;
        self.release(tag, &outset, &subject, !goes_back).await.map(Some)
    }

    pub(super) fn signs(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Whether a move with no signature may follow one that had one.
    pub(super) fn may_drop_signatures(&self) -> bool {
        self.options.unsigned
    }

    /// The tag's next release, or if it `may_join` that, its current one with more signatures.
    pub(super) async fn release(
        &self,
        tag: &TagName,
        outset: &Outset,
        subject: &Subject,
        may_join: bool,
    ) -> Result<Release> {
        let joined = self.to_join(tag, outset, subject).filter(|_| may_join);
        let mut release = joined.unwrap_or_else(|| self.begin(tag, outset, subject));
        for key in &self.keys {
            if !has_signed(key, &release) {
                release.signatures.push(key.sign(&release.statement, &self.session.author()).await?);
            }
        }
        Ok(release.within_limits()?)
    }

    /// The tracker chooses a rollback's image, so that must be one that this signer has released under this tag.
    fn check_image(
        &self,
        tag: &TagName,
        meant: Option<ImageId>,
        Subject { seal, earlier, .. }: &Subject,
    ) -> Result<()> {
        let image = seal.image();
        let is_ours = |earlier: &Release| {
            (&earlier.statement.tag, earlier.statement.seal) == (tag, *seal)
                && self.keys.iter().any(|key| has_signed(key, earlier))
        };
        match meant {
            Some(meant) if meant != image => {
                Err(Kind::Denied.because(format!("the tracker gave the seal of another image than {meant}")))
            }
            None if !earlier.as_ref().is_some_and(is_ours) => Err(Kind::Denied.because(format!(
                "the tracker says that {tag} named {image} before, and this key has signed no such release; \
                 if that is the image, run `agent tag {tag} {image} --sign KEY`"
            ))),
            _ => Ok(()),
        }
    }

    /// The tag's release, if it says all that this command would, and lacks one of its keys.
    fn to_join(&self, tag: &TagName, outset: &Outset, subject: &Subject) -> Option<Release> {
        let current @ Release { statement, .. } = outset.current.as_ref()?;
        let is_the_same = (&statement.tag, statement.seal, statement.size)
            == (tag, subject.seal, subject.size)
            && statement.at <= Timestamp::now() + CLOCK_TOLERANCE
            && statement.expires.is_none_or(|end| !end.has_passed())
            && self.options.expires.is_none()
            && self.options.number.is_none();
        (is_the_same && !self.keys.iter().all(|key| has_signed(key, current))).then(|| current.clone())
    }

    fn begin(
        &self,
        tag: &TagName,
        &Outset { number, ref current }: &Outset,
        &Subject { seal, size, .. }: &Subject,
    ) -> Release {
        // The last signer's clock may be a little ahead of this one.
        let (now, last) =
            (Timestamp::now(), current.as_ref().map(|current| current.statement.at).unwrap_or_default());
        let at = (last + Duration::from_millis(1)).clamp(now, now + CLOCK_TOLERANCE);
        let (number, expires) = (
            number.max(self.options.number.unwrap_or(0)),
            self.options.expires.map(|life| now + life.min(LONGEST_LIFE)),
        );
        let by = printable(&self.session.author());
        Release {
            statement: Statement { tag: tag.clone(), number, seal, size, by, at, expires },
            signatures: Vec::new(),
        }
    }
}

fn has_signed(key: &Key, Release { statement, signatures }: &Release) -> bool {
    signatures.iter().any(|signature| signer(statement, signature).as_ref() == Some(&key.public))
}
