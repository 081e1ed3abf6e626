//! What is at each path.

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

use super::{
    activity::Activity,
    guard,
    library::{Library, Memo},
    metrics,
    subject::Subject,
    view::View,
};
use crate::service::queries;

#[derive(Clone)]
struct Pages {
    subject: Subject,
    memo: Arc<Memo>,
}

#[derive(Template)]
#[template(path = "page.html")]
struct Page {
    activity: Activity,
    library: Library,
}

pub(crate) async fn serve(listener: Listener, subject: Subject) -> Result<(), tonic::transport::Error> {
    tracing::info!("the web page is at {}", listener.url());
    http::serve(listener, router(subject)).await
}

fn router(subject: Subject) -> Router {
    let pages = Pages { subject: subject.clone(), memo: Arc::default() };
    let file =
        |kind: &'static str, text: &'static str| get(move || async move { ([(CONTENT_TYPE, kind)], text) });
    Router::new()
        .route("/", get(page))
        .route("/activity", get(activity))
        .route("/library", get(library))
        .with_state(pages)
        .route("/style.css", file("text/css; charset=utf-8", include_str!("style.css")))
        .route("/refresh.js", file("text/javascript; charset=utf-8", include_str!("refresh.js")))
        .route("/metrics", get(metrics::scrape))
        .fallback(async || Refusal(Kind::NotFound.because("there is no such page; Blockferry's is at /")))
        .layer(middleware::from_fn_with_state(subject.clone(), guard::admit))
        .route("/health", get(metrics::health))
        .with_state(subject)
}

type Rendered = Result<Html<String>, Refusal>;

async fn page(State(pages): State<Pages>, uri: Uri) -> Rendered {
    let library = pages.library(&uri).await?;
    render(&Page { activity: pages.subject.catalog.read(Activity::read).await?, library })
}

async fn activity(State(pages): State<Pages>) -> Rendered {
    render(&pages.subject.catalog.read(Activity::read).await?)
}

async fn library(State(pages): State<Pages>, uri: Uri) -> Rendered {
    render(&pages.library(&uri).await?)
}

fn render(template: &impl Template) -> Rendered {
    Ok(Html(template.render().map_err(|error| Kind::Other.because(error))?))
}

impl Pages {
    async fn library(&self, uri: &Uri) -> Result<Library> {
        let Subject { catalog, default_site, .. } = &self.subject;
        let (view, memo, sites) = (
            View::parse(uri.query().unwrap_or_default()),
            self.memo.clone(),
            queries::sites(catalog, default_site.clone()).await?,
        );
        catalog.read(move |txn| Library::read(txn, view, sites, &memo)).await
    }
}
