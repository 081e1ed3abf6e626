//! The analyses' service. Any reader may call it, and each answer is of the catalog at one moment.

mod evolution;
mod forecast;
mod place;
mod survey;
mod tree;

use blockferry_common::net::access;
use blockferry_model::failure::Result;
use blockferry_proto::{analysis_server::Analysis, status::answer, *};
use tonic::Request;

use super::{
    replies::{Reply, Stream, listed, unary},
    shared::SharedCatalog,
};
use crate::{analysis::overlap::Share, catalog::Transaction};

pub(crate) struct AnalysisService {
    pub(super) catalog: SharedCatalog,
}

impl AnalysisService {
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Reply<T> {
        unary(async { self.catalog.settled().await?.read(read).await }).await
    }
}

#[tonic::async_trait]
impl Analysis for AnalysisService {
    type SurveyStream = Stream<SurveyPart>;

    async fn survey(&self, request: Request<SurveyRequest>) -> Reply<Stream<SurveyPart>> {
        let survey = move |catalog: &_| survey::answer(catalog, request.get_ref());
        answer(async { self.catalog.settled().await?.run(survey).await.map(listed) }).await
    }

    async fn get_evolution(&self, request: Request<GetEvolutionRequest>) -> Reply<Evolution> {
        self.read(move |txn| evolution::answer(txn, request.get_ref())).await
    }

    async fn get_tree(&self, request: Request<GetTreeRequest>) -> Reply<Tree> {
        self.read(move |txn| tree::joins(txn, request.get_ref())).await
    }

    async fn plan_overlays(&self, request: Request<PlanOverlaysRequest>) -> Reply<OverlayPlan> {
        self.read(move |txn| tree::overlays(txn, request.get_ref())).await
    }

    async fn place(&self, request: Request<PlaceRequest>) -> Reply<Placement> {
        self.read(move |txn| place::answer(txn, &access(&request)?, request.into_inner())).await
    }

    async fn get_forecast(&self, request: Request<GetForecastRequest>) -> Reply<Forecast> {
        unary(async {
            forecast::in_turn(self.catalog.settled().await?, &access(&request)?, request.into_inner()).await
        })
        .await
    }
}

impl From<Share> for SharedBlocks {
    fn from(Share { images, size }: Share) -> Self {
        Self { images, blocks: size }
    }
}
