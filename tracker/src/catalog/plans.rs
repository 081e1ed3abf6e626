//! Gathers what the planner needs, chooses the sources, and leases what a plan names.

use std::collections::BTreeSet;

use blockferry_model::{
    address::Address,
    block::bytes_in,
    delivery::{Order, Route},
    failure::{Failure, Kind, Result},
    ids::{ImageId, TransferId, texts},
    names::SiteName,
    plan::{Exclusions, Overlap, Plan, Source},
    runs::MAX_LISTED_RUNS,
    units::size,
};
use blockferry_planner::{
    matrix::{BlockSet, ImageNumber, Layout},
    plan as planner,
    plan::{Layouts, Situation},
};

use super::{Access, Catalog, ImageRow, JOBS, LibraryRow, Marks, Numbered, Transaction, Transfer};

impl Layouts for Transaction<'_> {
    fn load(&mut self, image: ImageNumber) -> Result<(ImageId, Layout)> {
        Ok((self.require::<Numbered>(&image)?.0, self.layout(image)?))
    }
}

impl Catalog {
    /// Plans a transfer's next attempt, and tells its sources.
    pub(crate) fn plan_transfer(
        &self,
        access: &Access,
        id: TransferId,
        exclusions: &Exclusions,
        marks: Marks,
    ) -> Result<Plan> {
        let mut plan = self.read(|txn| {
            let transfer = txn.transfer_to(access, id)?;
            txn.plan(&transfer, exclusions, true, marks)
        })?;
        plan.attempt = self.write(|txn| {
            let mut transfer = txn.transfer_to(access, id)?;
            transfer.attempt += 1;
            transfer.sources = plan.sources.iter().map(|source| source.library).collect();
            transfer.leases.entry(transfer.destination.id).or_default().extend(plan.reused.files());
            for source in &plan.sources {
                let holders = source.sends.files().into_iter().chain(source.references.files());
                transfer
                    .leases
                    .entry(source.library)
                    .or_default()
                    .extend(holders.chain(source.holds_image.then_some(plan.image)));
            }
            txn.put(&id, &transfer);
            txn.notify(id);
            txn.notify(JOBS);
            Ok(transfer.attempt)
        })?;
        Ok(plan)
    }

    /// How much of what a transfer must bring each of the `others` has too.
    pub(crate) fn overlap(&self, access: &Access, id: TransferId, others: &[ImageId]) -> Result<Overlap> {
        self.read(|txn| {
            let transfer = txn.transfer_to(access, id)?;
            let number = txn.image(transfer.order.image)?.number;
            let blocks = BlockSet::of(&txn.layout(number)?);
            let clusters = Vec::from_iter(txn.clusters_touching(&blocks)?.into_values());
            let others = txn.get_many::<ImageRow>(others)?.into_iter().map(|row| Some(row?.number));
            Ok(planner::overlap(&clusters, &txn.shelf(transfer.destination.id)?, &Vec::from_iter(others)))
        })
    }

    /// The plan that a transfer would have. A `local` one names no sources.
    pub(crate) fn preview(
        &self,
        access: &Access,
        (image, route): (ImageId, &Route),
        default_site: &SiteName,
        local: bool,
        exclusions: &Exclusions,
        marks: Marks,
    ) -> Result<Plan> {
        self.read(|txn| {
            let order = Order { image, stage: false, limit: None, compression: None };
            let transfer = txn.new_transfer(access, order, route, default_site)?;
            txn.plan(&transfer, exclusions, !local, marks)
        })
    }
}

impl Transaction<'_> {
    fn plan(
        &mut self,
        transfer: &Transfer,
        exclusions: &Exclusions,
        with_sources: bool,
        marks: Marks,
    ) -> Result<Plan> {
        let (image, row) = (transfer.order.image, self.image(transfer.order.image)?);
        let (spans, layout) = self.walk(&row.root, marks)?;
        let clusters: Vec<_> = self.clusters_touching(&BlockSet::of(&layout))?.into_values().collect();
        let mut here = self.shelf(transfer.destination.id)?;
        for unusable in self.get_many::<ImageRow>(&exclusions.unusable)?.into_iter().flatten() {
            here.sound.remove(unusable.number.0);
            here.suspect.remove(unusable.number.0);
        }
        // A local plan has nobody to repair from.
        if !with_sources {
            here.suspect.clear();
        }
        let libraries =
            if with_sources { self.sources(transfer, row.number, exclusions)? } else { Vec::new() };
        let shelves = libraries
            .iter()
            .map(|library| Ok(self.shelf(library.name.id)?.sound))
            .collect::<Result<Vec<_>>>()?;
        let situation = Situation {
            image: (row.number, image),
            layout: &layout,
            clusters: &clusters,
            here: &here,
            sources: &shelves,
        };
        let steps = planner::plan(&situation, self)?;
        if with_sources && steps.unsupplied > 0 {
            return Err(self.explain_shortfall(transfer, &row, steps.unsupplied, exclusions)?);
        }
        let sources = steps.parts.into_iter().map(|part| {
            let library = &libraries[part.source];
            Source {
                library: library.name.id,
                site: library.name.site.clone(),
                address: library.address(),
                holds_image: shelves[part.source].contains(row.number.0),
                sends: part.sends,
                references: part.references,
                dropped: part.dropped,
            }
        });
        let plan = Plan {
            image,
            size: row.root.size,
            checksum: row.checksum,
            description: row.description,
            site: transfer.destination.site.clone(),
            attempt: 0,
            spans,
            reused: steps.reused,
            arriving: steps.arriving,
            sources: sources.collect(),
        };
        plan.within(MAX_LISTED_RUNS)
    }

    /// The command that offers the image, if there is one. Otherwise every live site that either end can dial.
    fn sources(
        &mut self,
        transfer: &Transfer,
        image: ImageNumber,
        exclusions: &Exclusions,
    ) -> Result<Vec<LibraryRow>> {
        let usable = |library: &LibraryRow| {
            let id = library.name.id;
            id != transfer.destination.id
                && !exclusions.lost.contains(&id)
                && (transfer.address.is_some() || library.address().is_some())
        };
        for pusher in
            self.get_many::<LibraryRow>(transfer.pushers.iter().rev())?.into_iter().flatten().filter(usable)
        {
            if self.shelf(pusher.name.id)?.sound.contains(image.0) {
                return Ok(vec![pusher]);
            }
        }
        Ok(self
            .sites()?
            .into_iter()
            .filter(|library| library.live_daemon().is_some() && usable(library))
            .collect())
    }

    fn explain_shortfall(
        &mut self,
        transfer: &Transfer,
        row: &ImageRow,
        blocks: u64,
        exclusions: &Exclusions,
    ) -> Result<Failure> {
        let (image, to) = (transfer.order.image, &transfer.destination.site);
        let mut holders = Vec::new();
        for library in self.require_many::<LibraryRow>(&row.holders)? {
            if self.shelf(library.name.id)?.sound.contains(row.number.0) {
                holders.push(library);
            }
        }
        let names = |libraries: &[&LibraryRow]| {
            texts(libraries.iter().map(|library| &library.name.site).collect::<BTreeSet<_>>()).join(", ")
        };
        let willing: Vec<_> = holders
            .iter()
            .filter(|library| library.live_daemon().is_some() || transfer.pushers.contains(&library.name.id))
            .collect();
        if willing.is_empty() {
            let advice = match names(&Vec::from_iter(&holders)) {
                none if none.is_empty() => {
                    "its files have changed or vanished everywhere; add it again".into()
                }
                sites => format!("run `agent serve` at {sites}, or push it from there"),
            };
            return Ok(Kind::Unreachable.because(format!(
                "no live site holds {} of {image} that {to} lacks; {advice}",
                size(bytes_in(blocks))
            )));
        }
        let mut relays = self.sites()?;
        relays.retain(|relay| {
            let id = relay.name.id;
            relay.address().is_some()
                && id != transfer.destination.id
                && !exclusions.lost.contains(&id)
                && !row.holders.contains(&id)
        });
        // Everyone reaches the site on the tracker's port.
        let relay = relays.iter().min_by_key(|relay| relay.address() != Some(Address::Tracker));
        let advice = relay.map_or(
            "give one of them an address that the other can reach, with `agent serve --advertise`".into(),
            |relay| {
                format!(
                    "stage it through {0} first: `agent push {1} --stage --to {0}`",
                    relay.name.site,
                    image.short()
                )
            },
        );
        Ok(Kind::Unreachable
            .because(format!("neither {} nor {to} can reach the other; {advice}", names(&willing))))
    }
}
