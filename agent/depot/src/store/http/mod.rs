//! What web servers, buckets and registries have in common: requests that are authorized, counted and tried again.

mod range;
mod throttle;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use blockferry_common::net::{
    public::cause,
    web::{Answer, Call, Patience, SILENCE, Setback, Upload, Web, header},
};
use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::printable,
};
use bytes::Bytes;
use reqwest::{
    Response, StatusCode,
    header::{CONTENT_LENGTH, HeaderMap},
};
use throttle::{Throttle, Turn};

use super::Manners;
use crate::format::{LONGEST_DOCUMENT, Object, damaged};

/// How often one request may be authorized anew.
const MOST_CHALLENGES: usize = 3;

/// What differs between kinds of server.
#[async_trait]
pub(super) trait Door: Send + Sync {
    /// Readies a call just before it is sent.
    async fn authorize(&self, call: &mut Call) -> Result<()>;

    /// Learns from an answer, or from there being none, and says whether to make the call again at once.
    async fn reconsider(&self, call: &Call, answer: Result<&Response, &Setback>) -> Result<bool>;

    /// The advice for a denial.
    fn how_to_enter(&self) -> String;
}

pub(super) struct Http<D> {
    pub(super) door: D,
    web: Web,
    manners: Manners,
    throttle: Throttle,
    has_answered: AtomicBool,
    has_warned: AtomicBool,
    ignores_ranges: AtomicBool,
}

/// A whole answer, of a status that says more than "come back later".
pub(super) struct Reply {
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    refusal: Failure,
}

impl Reply {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Buckets and registries give their reasons in the body.
    pub(super) fn success(self) -> Result<Self> {
        if self.status.is_success() {
            return Ok(self);
        }
        let text = String::from_utf8_lossy(&self.body);
        let between = |start, end| Some(text.split_once(start)?.1.split_once(end)?.0);
        let reason = between("<Message>", "<").or_else(|| between("\"message\":\"", "\""));
        let reason = reason.map_or(String::new(), |reason| {
            format!(" (\"{}\")", printable(&String::from_iter(reason.chars().take(200))))
        });
        let message = self.refusal.message.replace(", and sent no file", "");
        let (what, advice) = message.split_at(message.find(';').unwrap_or(message.len()));
        Err(self.refusal.kind.because(format!("{what}{reason}{advice}")))
    }

    pub(super) fn found(self) -> Result<Option<Self>> {
        if self.refusal.kind == Kind::NotFound { Ok(None) } else { self.success().map(Some) }
    }

    /// For the answer to a `HEAD`.
    pub(super) fn shows(self, object: Object) -> Result<bool> {
        let fits = |reply: Self| {
            reply.header(CONTENT_LENGTH.as_str()).is_none_or(|size| size == object.size.to_string())
        };
        Ok(self.found()?.is_some_and(fits))
    }
}

impl<D: Door> Http<D> {
    pub(super) fn new(door: D, manners: Manners) -> Self {
        let (web, throttle, has_answered, has_warned, ignores_ranges) = Default::default();
        Self { door, web, manners, throttle, has_answered, has_warned, ignores_ranges }
    }

    pub(super) fn heeds_ranges(&self) -> bool {
        !self.ignores_ranges.load(Relaxed)
    }

    pub(super) fn upload(&self, call: Call, bytes: Bytes) -> Call {
        Call { upload: Some(Upload { bytes, pacer: self.manners.pacer.clone() }), ..call }
    }

    /// Makes a call whose answer is small.
    pub(super) async fn call(&self, call: Call) -> Result<Reply> {
        let mut patience = self.patience();
        loop {
            match self.try_call(&call).await {
                Ok(reply) => return Ok(reply),
                Err(setback) => self.pause(&mut patience, setback).await?,
            }
        }
    }

    async fn try_call(&self, call: &Call) -> Result<Reply, Setback> {
        let ((mut answer, _turn), mut body) = (self.send(call).await?, Vec::new());
        while let Some(chunk) = self.chunk(&mut answer.response).await? {
            body.extend(chunk);
            if body.len() > LONGEST_DOCUMENT {
                return Err(damaged("the answer is far too long").into());
            }
        }
        let refusal = answer.refusal(&self.door.how_to_enter()).failure().clone();
        Ok(Reply {
            status: answer.status(),
            headers: answer.response.headers().clone(),
            body: body.into(),
            refusal,
        })
    }

    /// One try, up to the answer's head. The turn is to be kept while its body is read.
    async fn send(&self, call: &Call) -> Result<(Answer, Turn<'_>), Setback> {
        let (turn, mut challenges) = (self.throttle.turn().await, 0..MOST_CHALLENGES);
        let answer = loop {
            let mut call = call.clone();
            self.door.authorize(&mut call).await?;
            let answer = self.web.send(&call).await;
            self.count(&call, answer.as_ref().ok());
            let response = answer.as_ref().map(|answer| &answer.response);
            if challenges.next().is_none() || !self.door.reconsider(&call, response).await? {
                break answer?;
            }
        };
        match answer.refusal("") {
            // Some buckets say so of a condition that they do not know, which no later try would change.
            Setback::Busy(..) if answer.status() == StatusCode::NOT_IMPLEMENTED => Ok((answer, turn)),
            busy @ Setback::Busy(..) => {
                turn.was_one_too_many();
                Err(busy)
            }
            _ => {
                self.has_answered.store(true, Relaxed);
                Ok((answer, turn))
            }
        }
    }

    async fn chunk(&self, response: &mut Response) -> Result<Option<Bytes>, Setback> {
        let chunk = tokio::time::timeout(SILENCE, response.chunk()).await;
        let chunk = chunk.map_err(|_| cut("the server fell silent"))?.map_err(|error| cut(&cause(error)))?;
        let length = chunk.as_ref().map_or(0, Bytes::len);
        self.manners.traffic.read.add(length as u64);
        self.manners.pacer.admit(length).await;
        Ok(chunk)
    }

    /// Counts heads as HTTP/1.1 writes them.
    fn count(&self, call: &Call, answer: Option<&Answer>) {
        const FIRST_LINE: usize = 20;
        let head = |headers: &HeaderMap| {
            headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum::<usize>()
        };
        let (traffic, Some(answer)) = (&self.manners.traffic, answer) else { return };
        let body = call.upload.as_ref().map_or(0, |upload| upload.bytes.len());
        traffic.count_request();
        traffic.written.add((FIRST_LINE + call.url.as_str().len() + head(&call.headers) + body) as u64);
        traffic.read.add((FIRST_LINE + head(answer.response.headers())) as u64);
    }

    /// Until the server has been seen to work, a wrong address must not look like a hang.
    fn patience(&self) -> Patience {
        let retry_for = self.manners.retry_for;
        if self.has_answered.load(Relaxed) {
            Patience::among_others(retry_for)
        } else {
            Patience::new(retry_for)
        }
    }

    async fn pause(&self, patience: &mut Patience, setback: Setback) -> Result<()> {
        let failure = setback.failure().clone();
        let pause = patience.pause_after(setback)?;
        if self.has_answered.load(Relaxed) && !self.has_warned.swap(true, Relaxed) {
            tracing::warn!("a request to a depot failed: {failure}; trying again");
        }
        tokio::time::sleep(pause).await;
        Ok(())
    }
}

fn cut(why: &str) -> Setback {
    Setback::Cut(Kind::Interrupted.because(format!("the answer was cut short ({why})")))
}

fn is_web_page(response: &Response) -> bool {
    header(response, reqwest::header::CONTENT_TYPE).is_some_and(|kind| kind.starts_with("text/html"))
}
