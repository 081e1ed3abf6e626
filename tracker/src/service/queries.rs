//! Answers that readers ask for.

use std::collections::{BTreeMap, HashMap};

use blockferry_model::{address::Address, failure::Result, names::SiteName};
use blockferry_planner::matrix::{Cluster, ImageSet};
use blockferry_proto::{self as proto, SiteSummary};
use futures::StreamExt;
use tonic::Response;

use super::{replies::Stream, shared::SharedCatalog};
use crate::catalog::{
    libraries,
    rows::{ImageRow, Numbered},
};

pub(crate) async fn sites(catalog: &SharedCatalog, default_site: SiteName) -> Result<Vec<SiteSummary>> {
    catalog
        .read(move |txn| {
            let data: HashMap<_, _> =
                txn.all::<ImageRow>()?.into_iter().map(|(_, row)| (row.number.0, row.data)).collect();
            let mut sites = BTreeMap::<SiteName, (SiteSummary, ImageSet)>::new();
            for (library, shelf) in libraries::representatives(txn)? {
                let (site, held) = sites.entry(library.name.site.clone()).or_default();
                *held |= shelf.sound;
                let address = library.daemon.as_ref().and_then(|daemon| daemon.address.as_ref());
                let is_latest = library.last_seen.0 >= site.last_seen;
                *site = SiteSummary {
                    name: library.name.site.to_string(),
                    daemon: library.daemon.is_some(),
                    live: library.live_daemon().is_some(),
                    url: if let Some(Address::Url(url)) = address { Some(url.to_string()) } else { None },
                    last_seen: site.last_seen.max(library.last_seen.0),
                    images: held.len(),
                    data: held.iter().filter_map(|image| data.get(&image)).sum(),
                    is_default: library.name.site == default_site,
                    version: if is_latest { Some(library.hello.version) } else { site.version.take() },
                };
            }
            Ok(sites.into_values().map(|(site, _)| site).collect())
        })
        .await
}

pub(super) async fn matrix(catalog: &SharedCatalog) -> Result<Response<Stream<proto::Cluster>>> {
    let (ids, clusters) = catalog
        .read(|txn| {
            let ids: HashMap<_, _> =
                txn.all::<Numbered>()?.into_iter().map(|(number, image)| (number.0, image.0)).collect();
            let mut clusters = Vec::new();
            txn.for_each(|_, cluster: Cluster| {
                clusters.push((cluster.blocks.len(), cluster.images));
                Ok(())
            })?;
            Ok((ids, clusters))
        })
        .await?;
    let message = move |(blocks, images): (u64, ImageSet)| {
        Ok(proto::Cluster {
            images: images.iter().filter_map(|image| ids.get(&image)).map(ToString::to_string).collect(),
            blocks,
        })
    };
    Ok(Response::new(futures::stream::iter(clusters).map(message).boxed()))
}
