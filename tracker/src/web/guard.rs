//! Who may see the page, and what a browser may do with it.

use axum::{
    extract::{Request, State},
    http::{HeaderValue, header},
    middleware::Next,
    response::Response,
};
use blockferry_common::net::http::{self, Refusal};

use super::subject::Subject;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// Lets in whoever may call the tracker as a reader.
pub(super) async fn admit(
    State(subject): State<Subject>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    http::admit(&subject.guard, &request, subject.insecure).await?;
    let mut response = next.run(request).await;
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    Ok(response)
}
