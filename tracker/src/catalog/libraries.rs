//! Libraries, who may speak for each, and what each holds.

use std::time::Duration;

use blockferry_common::net::{Identity, Role};
use blockferry_model::{
    address::Address,
    capacity::Capacity,
    failure::{Kind, Result},
    holding,
    holding::{Holding, Holdings, LibraryName},
    ids::{ImageId, LibraryId},
    image::Description,
    manifest::Root,
    names::SiteName,
    time::Timestamp,
};
use blockferry_planner::{matrix::ImageNumber, plan::Shelf};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Catalog, Transaction, images::ImageRow, row};

/// A library that runs no daemon is forgotten when it has not been seen for this long.
const FORGET_AFTER: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// How stale `last_seen` may get before it is written again.
const SEEN_PRECISION: Duration = Duration::from_secs(60);
/// Images withdrawn in one step.
const WITHDRAWALS: usize = 16;

/// The caller's identity, or none where the tracker asks for none.
pub(crate) type Access = Option<Identity>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LibraryRow {
    pub(crate) name: LibraryName,
    /// The name on the certificate that registered it.
    owner: Option<SiteName>,
    pub(crate) last_seen: Timestamp,
    pub(crate) daemon: Option<DaemonRow>,
}
row!(LibraryRow, Libraries, by LibraryId);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct DaemonRow {
    pub(crate) address: Option<Address>,
    pub(crate) live_until: Timestamp,
    /// Tells a daemon's connection from its earlier ones.
    pub(crate) connection: Uuid,
    pub(crate) tags_revision: u64,
    pub(crate) capacity: Option<Capacity>,
}

/// On what terms a daemon's heartbeat is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    /// A connection's first, which fails if another library's daemon is live at the site.
    Open,
    /// A later one. It may reach a tracker that stalled after the daemon has moved to another.
    Renew,
    /// It displaces any other.
    Force,
}

/// The library whose daemon is a site.
#[derive(Serialize, Deserialize)]
pub(super) struct SiteRow(pub(super) LibraryId);
row!(SiteRow, Sites, by SiteName);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct HoldingsRow(pub(super) Holdings);
row!(HoldingsRow, Holdings, by LibraryId);

row!(Shelf, Shelves, by LibraryId);

impl LibraryRow {
    pub(crate) fn live_daemon(&self) -> Option<&DaemonRow> {
        self.daemon.as_ref().filter(|daemon| !daemon.live_until.has_passed())
    }

    /// How good its claim to its site's name is. A publisher may take any name that no daemon has.
    pub(super) fn standing(&self) -> (bool, bool) {
        (self.daemon.is_some(), self.owner.as_ref() == Some(&self.name.site))
    }

    /// Where its daemon can be dialled now.
    pub(super) fn address(&self) -> Option<Address> {
        self.live_daemon()?.address.clone()
    }
}

impl Transaction<'_> {
    pub(crate) fn shelf(&mut self, library: LibraryId) -> Result<Shelf> {
        Ok(self.get(&library)?.unwrap_or_default())
    }

    pub(crate) fn holdings(&mut self, library: LibraryId) -> Result<Holdings> {
        Ok(self.get::<HoldingsRow>(&library)?.unwrap_or_default().0)
    }

    /// The library of the site's daemon, if it has ever had one.
    pub(crate) fn site(&mut self, site: &SiteName) -> Result<Option<LibraryRow>> {
        self.get::<SiteRow>(site)?.map(|site| self.require(&site.0)).transpose()
    }

    /// The library of every site that has a daemon, live or not.
    pub(crate) fn sites(&mut self) -> Result<Vec<LibraryRow>> {
        let sites = self.all::<SiteRow>()?;
        self.require_many(sites.iter().map(|(_, site)| &site.0))
    }

    pub(super) fn check_speaker(&mut self, access: &Access, library: &LibraryRow) -> Result<()> {
        let (Some(identity), site) = (access, &library.name.site) else { return Ok(()) };
        let (name, allowed) = match identity.role {
            Role::Admin => return Ok(()),
            Role::Site => (&identity.name, identity.name == *site),
            Role::Publisher => {
                let owns = library.owner.as_ref().is_none_or(|owner| *owner == identity.name);
                (&identity.name, owns && self.get::<SiteRow>(site)?.is_none())
            }
            Role::Reader => (&identity.name, false),
        };
        if allowed {
            return Ok(());
        }
        Err(Kind::Denied.because(format!(
            "{name} may not speak for this library, which is of the site {site}; give another --library and --site"
        )))
    }

    /// The row of a library that the caller may speak for. A new one is not yet written.
    pub(super) fn library_of(&mut self, access: &Access, name: &LibraryName) -> Result<LibraryRow> {
        let new =
            || LibraryRow { name: name.clone(), owner: None, last_seen: Timestamp::default(), daemon: None };
        let library = self.get(&name.id)?.unwrap_or_else(new);
        self.check_speaker(access, &library)?;
        if library.name != *name {
            return Err(Kind::Denied
                .because(format!("this library is registered for the site {}", library.name.site)));
        }
        Ok(library)
    }

    /// The same, and notes that it has been seen.
    pub(super) fn enter(&mut self, access: &Access, name: &LibraryName) -> Result<LibraryRow> {
        let mut library = self.library_of(access, name)?;
        let claims = library.owner.is_none() && access.is_some();
        if claims || (library.last_seen + SEEN_PRECISION).has_passed() {
            library.owner = library.owner.or_else(|| access.as_ref().map(|identity| identity.name.clone()));
            library.last_seen = Timestamp::now();
            self.put(&name.id, &library);
        }
        Ok(library)
    }

    /// Sets what a library holds of some images, in all three places that say so.
    fn set_holdings(
        &mut self,
        library: LibraryId,
        changes: Vec<(ImageId, ImageRow, Option<Holding>)>,
    ) -> Result<()> {
        let (mut holdings, mut shelf) = (self.holdings(library)?, self.shelf(library)?);
        for (image, mut row, holding) in changes {
            let ImageNumber(number) = row.number;
            shelf.sound.remove(number);
            shelf.suspect.remove(number);
            if let Some(holding) = holding {
                if holding.is_sound() { &mut shelf.sound } else { &mut shelf.suspect }.insert(number);
                row.holders.insert(library);
                holdings.insert(image, holding);
            } else {
                row.holders.remove(&library);
                holdings.remove(&image);
            }
            if row.holders.is_empty() { self.retire_image(image, &row)? } else { self.put(&image, &row) }
        }
        if holdings.is_empty() {
            self.delete::<HoldingsRow>(&library);
            self.delete::<Shelf>(&library);
        } else {
            shelf.sound.optimize();
            self.put(&library, &HoldingsRow(holdings));
            self.put(&library, &shelf);
        }
        Ok(())
    }
}

impl Catalog {
    /// Records that a library holds an image. Unless its manifest is `stored`, an unknown image is left out,
    /// and the answer is false.
    pub(crate) fn hold(
        &self,
        access: &Access,
        library: &LibraryName,
        root: Root,
        holding: &Holding,
        description: &Description,
        stored: bool,
    ) -> Result<bool> {
        let image = root.image();
        self.write_matrix(|txn, counters| {
            txn.enter(access, library)?;
            let mut row = match txn.get::<ImageRow>(&image)? {
                // Only the first 16 bytes of a seal are in a uuid.
                Some(row) if row.root != root => {
                    return Err(Kind::Conflict.because(format!("another image has the uuid {image}")));
                }
                Some(row) => row,
                None if stored => txn.admit_image(counters, root)?,
                None => return Ok(false),
            };
            let before = row.description.clone();
            row.description.merge(description.clone())?;
            if row.description != before || txn.holdings(library.id)?.get(&image) != Some(holding) {
                txn.set_holdings(library.id, vec![(image, row, Some(holding.clone()))])?;
            }
            Ok(true)
        })
    }

    /// Whether the catalog has the holdings that give this digest.
    pub(crate) fn in_step(&self, access: &Access, library: &LibraryName, digest: &[u8]) -> Result<bool> {
        self.write(|txn| {
            txn.volatile();
            txn.enter(access, library)?;
            Ok(holding::digest(&txn.holdings(library.id)?) == digest)
        })
    }

    /// Makes a library's holdings these. Returns the images among them that the catalog lacks.
    pub(crate) fn replace_holdings(
        &self,
        access: &Access,
        library: &LibraryName,
        holdings: &Holdings,
    ) -> Result<Vec<ImageId>> {
        loop {
            let (unknown, done) = self.write_matrix(|txn, _| {
                txn.enter(access, library)?;
                let before = txn.holdings(library.id)?;
                let gone: Vec<_> = before.keys().filter(|image| !holdings.contains_key(image)).collect();
                let changed = holdings.keys().filter(|image| before.get(image) != holdings.get(image));
                let images: Vec<ImageId> =
                    changed.chain(gone.iter().copied().take(WITHDRAWALS)).copied().collect();
                let (mut changes, mut unknown) = (Vec::new(), Vec::new());
                for (image, row) in images.iter().zip(txn.get_many(&images)?) {
                    match row {
                        Some(row) => changes.push((*image, row, holdings.get(image).cloned())),
                        None => unknown.push(*image),
                    }
                }
                if !changes.is_empty() {
                    txn.set_holdings(library.id, changes)?;
                }
                Ok((unknown, gone.len() <= WITHDRAWALS))
            })?;
            if done {
                return Ok(unknown);
            }
        }
    }

    /// Makes a library its site's daemon, or renews that.
    pub(crate) fn attend(
        &self,
        access: &Access,
        name: &LibraryName,
        daemon: &DaemonRow,
        claim: Claim,
    ) -> Result<()> {
        self.write(|txn| {
            let library = txn.enter(access, name)?;
            let has_moved = library.live_daemon().is_some_and(|live| live.connection != daemon.connection);
            if has_moved && claim == Claim::Renew {
                return Ok(());
            }
            match txn.site(&name.site)? {
                Some(same) if same.name == *name => txn.volatile(),
                Some(other) if other.live_daemon().is_some() && claim != Claim::Force => {
                    return Err(Kind::Conflict.because(format!(
                        "the site {} already has a daemon; give this one another --site",
                        name.site
                    )));
                }
                other => {
                    other.into_iter().for_each(|other| {
                        txn.put(&other.name.id, &LibraryRow { daemon: None, ..other.clone() })
                    });
                    txn.put(&name.site, &SiteRow(name.id));
                }
            }
            txn.put(
                &name.id,
                &LibraryRow { last_seen: Timestamp::now(), daemon: Some(daemon.clone()), ..library },
            );
            Ok(())
        })
    }

    /// Notes that a daemon's connection has ended, unless it has made another since.
    pub(crate) fn leave(&self, library: LibraryId, connection: Uuid) -> Result<()> {
        self.write(|txn| {
            txn.volatile();
            let Some(mut row) = txn.get::<LibraryRow>(&library)? else { return Ok(()) };
            if let Some(daemon) = row.daemon.as_mut().filter(|daemon| daemon.connection == connection) {
                daemon.live_until = Timestamp::default();
                txn.put(&library, &row);
            }
            Ok(())
        })
    }

    /// Forgets libraries with no daemon that have long been unseen. One that returns announces again.
    pub(crate) fn forget_libraries(&self, now: Timestamp) -> Result<()> {
        let lapsed =
            |library: &LibraryRow| library.daemon.is_none() && library.last_seen + FORGET_AFTER <= now;
        for (id, library) in
            self.read(|txn| txn.all::<LibraryRow>())?.into_iter().filter(|(_, library)| lapsed(library))
        {
            self.write_matrix(|txn, _| {
                if txn.get(&id)?.as_ref() == Some(&library) {
                    let images: Vec<_> = txn.holdings(id)?.into_keys().collect();
                    let rows = txn.require_many(&images)?;
                    txn.set_holdings(
                        id,
                        images.into_iter().zip(rows).map(|(image, row)| (image, row, None)).collect(),
                    )?;
                    txn.delete::<LibraryRow>(&id);
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}
