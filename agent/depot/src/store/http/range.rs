//! Reads a range of an object, going on after a cut, and from a server that sends the whole.

use std::{ops::Range, sync::atomic::Ordering::Relaxed};

use blockferry_common::net::web::{Call, Patience, Setback, extent};
use blockferry_model::failure::Result;
use bytes::{Buf, Bytes};
use futures::{StreamExt, stream};
use reqwest::{Response, StatusCode, header::RANGE};

use super::{Door, Http, Turn, cut, is_web_page};
use crate::{
    format::{Object, damaged},
    store::{Body, ensure_size, missing},
};

struct Reading<'a, D> {
    http: &'a Http<D>,
    call: Call,
    object: Object,
    /// What is still to come.
    range: Range<u64>,
    patience: Patience,
    open: Option<Open<'a>>,
}

struct Open<'a> {
    response: Response,
    /// The bytes of its body that come before the range.
    to_skip: u64,
    _turn: Turn<'a>,
}

impl<D: Door> Http<D> {
    pub(in crate::store) fn read(&self, call: Call, object: Object, range: Range<u64>) -> Body<'_> {
        let reading = Reading { http: self, call, object, range, patience: self.patience(), open: None };
        stream::try_unfold(reading, Reading::next).boxed()
    }
}

impl<'a, D: Door> Reading<'a, D> {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        while !self.range.is_empty() {
            match self.try_next().await {
                Ok(bytes) if bytes.is_empty() => {}
                Ok(bytes) => {
                    self.patience.note_progress();
                    return Ok(Some((bytes, self)));
                }
                Err(setback) => self.http.pause(&mut self.patience, setback).await?,
            }
        }
        Ok(None)
    }

    async fn try_next(&mut self) -> Result<Bytes, Setback> {
        let mut open = match self.open.take() {
            Some(open) => open,
            None => self.begin().await?,
        };
        let mut bytes =
            self.http.chunk(&mut open.response).await?.ok_or_else(|| cut("the server sent only a part"))?;
        let skipped = open.to_skip.min(bytes.len() as u64);
        bytes.advance(skipped as usize);
        bytes.truncate((self.range.end - self.range.start) as usize);
        open.to_skip -= skipped;
        self.range.start += bytes.len() as u64;
        self.open = Some(open).filter(|_| !self.range.is_empty());
        Ok(bytes)
    }

    async fn begin(&self) -> Result<Open<'a>, Setback> {
        let Range { start, end } = self.range;
        let (answer, turn) =
            self.http.send(&self.call.clone().with(RANGE, &format!("bytes={start}-{}", end - 1))).await?;
        match answer.status().as_u16() {
            200 | 203 | 206 => {}
            404 | 410 => return Err(missing().into()),
            416 => return Err(damaged(format!("it is cut short before byte {start}")).into()),
            _ => return Err(answer.refusal(&self.http.door.how_to_enter()).failure().clone().into()),
        }
        let response = answer.response;
        let (first, size) = extent(&response)
            .filter(|&(first, _)| first <= start)
            .ok_or_else(|| damaged("the server sent another part of it"))?;
        if size != Some(self.object.size) && is_web_page(&response) {
            return Err(damaged("a web page came in its place").into());
        }
        size.iter().try_for_each(|&size| ensure_size(self.object, size))?;
        if response.status() != StatusCode::PARTIAL_CONTENT && end - start < self.object.size {
            self.http.ignores_ranges.store(true, Relaxed);
        }
        Ok(Open { response, to_skip: start - first, _turn: turn })
    }
}
