//! The analyses' service. Any reader may call it, and each answer is of the catalog at one moment.

mod evolution;
mod forecast;
mod place;
mod survey;
mod tree;

use blockferry_common::net::Role;
use blockferry_proto::{analysis_server::Analysis, status::answer, *};
use tonic::{Request, Response, Status};

use super::{
    gate::Gate,
    replies::{Stream, listed},
    shared::SharedCatalog,
};
use crate::analysis::overlap::Share;

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct AnalysisService {
    pub(super) catalog: SharedCatalog,
    pub(super) gate: Gate,
}

#[tonic::async_trait]
impl Analysis for AnalysisService {
    type SurveyStream = Stream<SurveyPart>;

    async fn survey(&self, request: Request<SurveyRequest>) -> Reply<Stream<SurveyPart>> {
        answer(async {
            self.gate.authorize(&request, Role::Reader).await?;
            Ok(listed(
                self.catalog
                    .settled()
                    .await?
                    .run(move |catalog| survey::answer(catalog, request.get_ref()))
                    .await?,
            ))
        })
        .await
    }

    async fn get_evolution(&self, request: Request<GetEvolutionRequest>) -> Reply<Evolution> {
        answer(async {
            self.gate.authorize(&request, Role::Reader).await?;
            Ok(Response::new(
                self.catalog
                    .settled()
                    .await?
                    .read(move |txn| evolution::answer(txn, request.get_ref()))
                    .await?,
            ))
        })
        .await
    }

    async fn get_tree(&self, request: Request<GetTreeRequest>) -> Reply<Tree> {
        answer(async {
            self.gate.authorize(&request, Role::Reader).await?;
            Ok(Response::new(
                self.catalog.settled().await?.read(move |txn| tree::joins(txn, request.get_ref())).await?,
            ))
        })
        .await
    }

    async fn plan_overlays(&self, request: Request<PlanOverlaysRequest>) -> Reply<OverlayPlan> {
        answer(async {
            self.gate.authorize(&request, Role::Reader).await?;
            Ok(Response::new(
                self.catalog.settled().await?.read(move |txn| tree::overlays(txn, request.get_ref())).await?,
            ))
        })
        .await
    }

    async fn place(&self, request: Request<PlaceRequest>) -> Reply<Placement> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Reader).await?;
            Ok(Response::new(
                self.catalog
                    .settled()
                    .await?
                    .read(move |txn| place::answer(txn, &access, request.into_inner()))
                    .await?,
            ))
        })
        .await
    }

    async fn get_forecast(&self, request: Request<GetForecastRequest>) -> Reply<Forecast> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Reader).await?;
            Ok(Response::new(
                forecast::in_turn(self.catalog.settled().await?, &access, request.into_inner()).await?,
            ))
        })
        .await
    }
}

impl From<Share> for SharedBlocks {
    fn from(Share { images, size }: Share) -> Self {
        Self { images, blocks: size }
    }
}
