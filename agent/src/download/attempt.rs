//! One try at the rest of a file. What has arrived is added to only if the server shows that the file is still the same.

use std::time::{Duration, Instant};

use blockferry_common::net::{
    public::cause,
    web::{Call, Patience, SILENCE, Setback, Web, WebAddress, extent, header},
};
use blockferry_library::{Edition, PartialDownload};
use blockferry_model::{failure::Kind, units::size};
use reqwest::{
    Method, Response, StatusCode,
    header::{DATE, ETAG, HeaderMap, IF_RANGE, LAST_MODIFIED, RANGE, TRANSFER_ENCODING},
};

const SAVE_EVERY: Duration = Duration::from_secs(1);

/// Says whether the server marked where the file ends.
pub(super) async fn run(
    address: &WebAddress,
    partial: &mut PartialDownload,
    patience: &mut Patience,
    progress: &dyn Fn(u64, Option<u64>),
) -> Result<bool, Setback> {
    let (mut response, total) = begin(address, partial, patience).await?;
    let is_chunked = header(&response, TRANSFER_ENCODING).is_some_and(|coding| coding.contains("chunked"));
    let (mut heard, mut saved) = (Instant::now(), Instant::now());
    let why = loop {
        progress(partial.length(), total);
        match tokio::time::timeout(SAVE_EVERY, response.chunk()).await {
            Ok(Ok(Some(bytes)))
                if total.is_some_and(|total| partial.length() + bytes.len() as u64 > total) =>
            {
                partial.start_over(None)?;
                return Err(Kind::Other.because("the server sent more than it announced").into());
            }
            Ok(Ok(Some(bytes))) => {
                partial.append(&bytes)?;
                patience.note_progress();
                heard = Instant::now();
            }
            Ok(Ok(None)) if total.is_none_or(|total| total == partial.length()) => {
                return Ok(total.is_some() || is_chunked);
            }
            Ok(Ok(None)) => break "the server sent only a part".into(),
            Ok(Err(error)) => break cause(error),
            Err(_) if heard.elapsed() >= SILENCE => break "the server fell silent".into(),
            Err(_) => {}
        }
        if saved.elapsed() >= SAVE_EVERY {
            partial.save()?;
            saved = Instant::now();
        }
    };
    let of = total.map_or(String::new(), |total| format!(" of {}", size(total)));
    Err(Setback::Cut(
        Kind::Interrupted.because(format!("it was cut short after {}{of} ({why})", size(partial.length()))),
    ))
}

/// An answer whose body goes on where `partial` then ends, and the length of the whole file.
async fn begin(
    address: &WebAddress,
    partial: &mut PartialDownload,
    patience: &mut Patience,
) -> Result<(Response, Option<u64>), Setback> {
    let mut whole = None;
    if let Some((from, known)) = partial.resume_point() {
        let asked = [(RANGE, format!("bytes={from}-")), (IF_RANGE, known.validator.clone())];
        let headers =
            asked.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?))).collect();
        let response = get(address, headers).await?;
        // Some servers heed the range, and not its condition.
        if extent(&response) == Some((from, Some(known.length)))
            && edition(&response, known.length) == Some(known.clone())
        {
            partial.cut_back(from)?;
            return Ok((response, Some(known.length)));
        }
        whole = Some(response).filter(|response| response.status() == StatusCode::OK);
    }
    let response = match whole {
        Some(response) => response,
        None => get(address, HeaderMap::new()).await?,
    };
    let Some((0, total)) = extent(&response) else {
        return Err(Kind::Other
            .because(format!("the server answered {} for the whole file", response.status()))
            .into());
    };
    if partial.length() > 0 {
        patience.note_new_start();
    }
    partial.start_over(total.and_then(|total| edition(&response, total)))?;
    Ok((response, total))
}

/// An answer with a file or a part of one, or the refusal of a range.
async fn get(address: &WebAddress, headers: HeaderMap) -> Result<Response, Setback> {
    let answer = Web::default().send(&Call { headers, ..Call::new(Method::GET, address.0.clone()) }).await?;
    match answer.status().as_u16() {
        200 | 203 | 206 | 416 => Ok(answer.response),
        _ => Err(answer.refusal(WebAddress::HOW_TO_ENTER)),
    }
}

/// None unless there is a strong validator, in the sense of RFC 9110, section 8.8.
fn edition(response: &Response, length: u64) -> Option<Edition> {
    let date = |name| httpdate::parse_http_date(header(response, name)?).ok();
    let validator = match header(response, ETAG) {
        Some(tag) => Some(tag).filter(|tag| !tag.starts_with("W/")),
        // A file that was changed in this very second may be changed in it again.
        None => header(response, LAST_MODIFIED)
            .filter(|_| date(LAST_MODIFIED).is_some_and(|at| Some(at) < date(DATE))),
    };
    // A redirect may lead to another file with the same validator, which is often no more than a time and a size.
    let place = blake3::hash(WebAddress(response.url().clone()).to_string().as_bytes()).to_string();
    Some(Edition { validator: validator?.into(), length, place })
}
