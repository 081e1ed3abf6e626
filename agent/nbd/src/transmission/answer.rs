//! Carries out one request.
//!
//! What an export gives is checked first: a wrong length would make the client take data for the next reply's header.

use std::ops::Range;

use blockferry_model::failure::{Kind, Result};
use bytes::Bytes;
use tracing::debug;

use super::{
    Terms,
    budget::{Budget, Grant},
    reply::{DESCRIPTOR_BYTES, Replier, Reply},
    request::{Errno, Request, Work},
};
use crate::export::{Export, Stretch};

pub(super) async fn answer<'a>(
    request: Request,
    terms: &Terms,
    budget: &'a Budget<'a>,
) -> (Reply, Option<Grant<'a>>) {
    let replier = Replier { cookie: request.cookie, structured: terms.structured };
    let (outcome, grant) = match request.check(terms) {
        Err((errno, message)) => return (replier.error(errno, message), None),
        Ok(Work::Nothing) => return (replier.done(), None),
        Ok(Work::Read(range)) => {
            let offset = range.start;
            let grant = budget.grant((range.end - offset) as u32).await;
            (read(&*terms.export, range).await.map(|data| replier.data(offset, data)), grant)
        }
        Ok(Work::Map { range, most }) => {
            let grant = budget.grant(most * DESCRIPTOR_BYTES).await;
            (map(&*terms.export, range, most as usize).await.map(|found| replier.stretches(&found)), grant)
        }
    };
    let reply = outcome.unwrap_or_else(|failure| {
        debug!("an NBD request failed: {failure}");
        replier.error(Errno::Io, &failure.message)
    });
    (reply, grant)
}

async fn read(export: &dyn Export, range: Range<u64>) -> Result<Bytes> {
    let wanted = range.end - range.start;
    let data = export.read(range).await?;
    if data.len() as u64 != wanted {
        return Err(
            Kind::Other.because(format!("the export gave {} bytes for a read of {wanted}", data.len()))
        );
    }
    Ok(data)
}

async fn map(export: &dyn Export, range: Range<u64>, most: usize) -> Result<Vec<Stretch>> {
    let wanted = range.end - range.start;
    let stretches = export.map(range, most).await?;
    let left = stretches
        .iter()
        .try_fold(wanted, |left, next| left.checked_sub(next.bytes).filter(|_| next.bytes > 0));
    if left.is_none() || !(1..=most).contains(&stretches.len()) {
        return Err(Kind::Other.because("the export gave a map that does not fit the range"));
    }
    Ok(stretches)
}
