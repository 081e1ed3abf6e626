//! Images that need no other site: reading one, and making it available.

use blockferry_library::{Holders, Library};
use blockferry_model::{
    failure::{Kind, Result},
    holding::Holding,
    ids::ImageId,
    image::Description,
    manifest::Outline,
    plan::Plan,
    runs::Runs,
    units::size,
};
use blockferry_planner::{
    matrix::Layout,
    plan::{Holder, Numbering, Steps, plan_among},
};

use crate::transfer::Engine;

/// An image that this site's files give in full. They stay for as long as this does.
pub struct LocalImage {
    /// It has no sources.
    pub plan: Plan,
    pub holders: Holders,
    /// From the library's own manifest, if the plan was made from that.
    pub outline: Option<Outline>,
}

impl Engine {
    /// An image that the library holds needs no planner. For any other, `by_chance` is awaited: a plan with no sources,
    /// since other images here may happen to have all its blocks.
    pub async fn open_local(
        &self,
        image: ImageId,
        by_chance: impl Future<Output = Result<Plan>>,
    ) -> Result<LocalImage> {
        let (plan, outline) = match self.on_library(move |library| own_plan(library, image)).await? {
            Some((plan, outline)) => (plan, Some(outline)),
            None => (Plan { image, ..by_chance.await? }, None),
        };
        if !plan.arriving.is_empty() {
            let (site, missing) = (&plan.site, size(plan.missing_bytes()));
            return Err(Kind::NotFound.because(format!(
                "{site} lacks {missing} of {image}; fetch it with `agent pull {}`",
                image.short()
            )));
        }
        let files = plan.reused.files();
        let holders = self.on_library(move |library| library.lender.open(files)).await?;
        Ok(LocalImage { plan, holders, outline })
    }

    /// Makes a reconstitutable image available. `by_chance` is as for [`Self::open_local`].
    pub async fn reconstitute(
        &self,
        image: ImageId,
        by_chance: impl Future<Output = Result<Plan>>,
    ) -> Result<()> {
        let is_read_only_copy = move |library: &Library| {
            Result::<_>::Ok(!library.directory.is_writable() && library.records.usable_file(image)?.is_some())
        };
        if self.on_library(is_read_only_copy).await? {
            return Ok(());
        }
        let claim = self.claim(image).await?;
        let LocalImage { plan, holders, .. } = self.open_local(image, by_chance).await?;
        match self.on_library(move |library| library.records.holding(image)).await? {
            Some(Holding::Available { .. }) => Ok(()),
            _ => self.build(plan, holders, &claim).await,
        }
    }
}

fn own_plan(library: &Library, image: ImageId) -> Result<Option<(Plan, Outline)>> {
    let writable = library.directory.is_writable();
    if writable {
        library.checks.detach(image)?;
    }
    let Some(record) = library.records.get(image)? else { return Ok(None) };
    // In a copied library every file looks changed, and a read-only one cannot record that they are sound. So it is
    // tried anyway, and the seals decide.
    if writable && !library.records.holding_of(&record).is_sound() {
        return Ok(None);
    }
    let (plan, outline) = unplanned(library, image, record.description)?;
    let reused = Runs::in_place(image, outline.spans().iter().map(|span| span.extent));
    Ok(Some((Plan { reused, ..plan }, outline)))
}

/// What a library's other sound images can supply of one that it has a manifest of. The plan has no sources.
pub fn plan_from_manifests(library: &Library, image: ImageId, unusable: &[ImageId]) -> Result<Plan> {
    let (inventory, mut numbering, mut layout, mut holders) =
        (library.records.inventory()?, Numbering::default(), Layout::default(), Vec::new());
    let record = inventory.records.get(&image).ok_or_else(|| library.directory.not_held(image))?;
    let add = |at, fingerprint: &_| numbering.add(&mut layout, at, Numbering::key(fingerprint));
    library.manifests.open(image)?.for_each_block(add)?;
    for (&other, _) in
        inventory.holdings.iter().filter(|(other, holding)| holding.is_sound() && !unusable.contains(other))
    {
        let mut layout = Layout::default();
        let add = |at, fingerprint: &_| numbering.add_if_known(&mut layout, at, Numbering::key(fingerprint));
        if library.manifests.open(other).and_then(|manifest| manifest.for_each_block(add)).is_ok() {
            holders.push(Holder { image: other, layout, is_at_source: false });
        }
    }
    let Steps { reused, arriving, .. } = plan_among(image, &layout, holders)?;
    Ok(Plan { reused, arriving, ..unplanned(library, image, record.description.clone())?.0 })
}

/// All of a plan but its runs.
fn unplanned(library: &Library, image: ImageId, description: Description) -> Result<(Plan, Outline)> {
    let manifest = library.manifests.open(image)?;
    let outline = manifest.outline()?;
    let plan = Plan {
        image,
        size: outline.size(),
        checksum: manifest.checksum(),
        description,
        site: library.name().site.clone(),
        attempt: 0,
        spans: outline.spans().into(),
        reused: Runs::default(),
        arriving: Runs::default(),
        sources: Vec::new(),
    };
    Ok((plan, outline))
}
