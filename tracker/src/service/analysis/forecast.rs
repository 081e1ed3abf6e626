//! Forecasts for the images of the live matrix.

use std::collections::HashMap;

use blockferry_common::net::Access;
use blockferry_model::failure::{Kind, Result};
use blockferry_proto::{Forecast, GetForecastRequest};
use rayon::ThreadPoolBuilder;
use tokio::sync::Semaphore;

use crate::{
    analysis::{
        forecast::{Cast, Cluster, Scenario, forecast},
        labels::labels,
    },
    catalog::{Catalog, Transaction, census, references},
    service::{gate::caller, shared::SharedCatalog},
};

/// A forecast can take a minute, and goes on if its caller leaves. Others wait here, where they hold no thread.
static TURNS: Semaphore = Semaphore::const_new(2);

pub(super) async fn in_turn(
    catalog: &SharedCatalog,
    access: &Access,
    request: GetForecastRequest,
) -> Result<Forecast> {
    let turn = TURNS.acquire().await;
    tracing::info!(by = caller(access), "forecasting");
    catalog
        .run(move |catalog| {
            let _turn = turn;
            // On the shared pool, it would stall the transfers of the tracker's own site until it ended.
            let pool = ThreadPoolBuilder::new().build().map_err(|error| Kind::Other.because(error))?;
            pool.install(|| answer(catalog, &request))
        })
        .await
}

fn answer(catalog: &Catalog, request: &GetForecastRequest) -> Result<Forecast> {
    let scenario = Scenario::parse(request.scenario.as_deref())?.overridden(request.seed, request.runs);
    let cast = scenario.own_cast().map_or_else(|| catalog.read(|txn| live_cast(txn, &scenario)), Ok)?;
    forecast(&scenario, &cast)
}

fn live_cast(txn: &mut Transaction, scenario: &Scenario) -> Result<Cast> {
    let names: Vec<String> = scenario.names().into_iter().map(Into::into).collect();
    let images = references::resolve_all(txn, &names)?;
    let mut columns = census::columns(txn, &images)?;
    if scenario.wants_all() {
        columns = census::all_columns(txn)?;
    }
    if columns.is_empty() {
        return Err(Kind::NotFound
            .because("the library has no images; add some, or give a scenario with clusters of its own"));
    }
    let places: HashMap<_, _> = columns.iter().map(|column| column.image).zip(0..).collect();
    let shares = census::take(txn, &columns)?.shares.into_iter();
    Ok(Cast {
        labels: labels(&columns.iter().map(Into::into).collect::<Vec<_>>()),
        places: names.into_iter().zip(images.iter().map(|image| places[image])).collect(),
        clusters: shares.map(|share| Cluster { images: share.images, size: share.size as f64 }).collect(),
    })
}
