//! The HTTP port: metrics, health and a read-only web page.
//!
//! The server renders all of the page, and its script only fetches parts again.

mod activity;
mod figures;
mod guard;
mod library;
mod metrics;
mod view;

use std::sync::Arc;

use askama::Template;
use axum::{
    Router,
    extract::State,
    http::{Uri, header::CONTENT_TYPE},
    middleware,
    response::Html,
    routing::get,
};
use blockferry_common::net::{Listener, http, http::Refusal};
use blockferry_model::failure::{Kind, Result};

use self::{
    activity::Activity,
    library::{Library, Memo},
    view::View,
};
use crate::service::Service;

#[derive(Clone)]
struct Site {
    service: Service,
    /// The listener has been declared open to all.
    insecure: bool,
    memo: Arc<Memo>,
}

#[derive(Template)]
#[template(path = "page.html")]
struct Page {
    activity: Activity,
    library: Library,
}

pub(crate) async fn serve(
    listener: Listener,
    service: Service,
    insecure: bool,
) -> Result<(), tonic::transport::Error> {
    tracing::info!("the web page is at {}", listener.url());
    http::serve(listener, router(service, insecure)).await
}

fn router(service: Service, insecure: bool) -> Router {
    let site = Site { service, insecure, memo: Arc::default() };
    let file =
        |kind: &'static str, text: &'static str| get(move || async move { ([(CONTENT_TYPE, kind)], text) });
    Router::new()
        .route("/", get(page))
        .route("/activity", get(activity))
        .route("/library", get(library))
        .route("/style.css", file("text/css; charset=utf-8", include_str!("style.css")))
        .route("/refresh.js", file("text/javascript; charset=utf-8", include_str!("refresh.js")))
        .route("/metrics", get(metrics::scrape))
        .fallback(async || Refusal(Kind::NotFound.because("there is no such page; Blockferry's is at /")))
        .layer(middleware::from_fn_with_state(site.clone(), guard::admit))
        .route("/health", get(metrics::health))
        .with_state(site)
}

type Rendered = Result<Html<String>, Refusal>;

async fn page(State(site): State<Site>, uri: Uri) -> Rendered {
    let library = site.library(&uri).await?;
    render(&Page { activity: site.service.read(Activity::read).await?, library })
}

async fn activity(State(site): State<Site>) -> Rendered {
    render(&site.service.read(Activity::read).await?)
}

async fn library(State(site): State<Site>, uri: Uri) -> Rendered {
    render(&site.library(&uri).await?)
}

fn render(template: &impl Template) -> Rendered {
    Ok(Html(template.render().map_err(|error| Kind::Other.because(error))?))
}

impl Site {
    async fn library(&self, uri: &Uri) -> Result<Library> {
        let (view, memo, sites) =
            (View::parse(uri.query().unwrap_or_default()), self.memo.clone(), self.service.sites().await?);
        self.service.read(move |txn| Library::read(txn, view, sites, &memo)).await
    }
}
