//! A web server that says what a test wants it to, right or wrong.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    sync::Arc,
    thread,
};

use parking_lot::Mutex;

pub(super) struct Mock {
    pub(super) url: String,
    ranges: Arc<Mutex<Vec<Option<usize>>>>,
}

pub(super) struct Reply {
    head: String,
    body: Vec<u8>,
    hangs: bool,
}

impl Reply {
    /// `head` is the status and the headers, with line feeds between.
    pub(super) fn new(head: &str, body: &[u8]) -> Self {
        Self { head: format!("HTTP/1.1 {head}\n\n").replace('\n', "\r\n"), body: body.into(), hangs: false }
    }

    /// A whole file, or its bytes from an offset on.
    pub(super) fn file(bytes: &[u8], from: Option<usize>, headers: &str) -> Self {
        let (length, body) = (bytes.len(), &bytes[from.unwrap_or(0)..]);
        let status = from.map_or("200 OK".into(), |from| {
            format!("206 Partial Content\nContent-Range: bytes {from}-{}/{length}", length - 1)
        });
        Self::new(&format!("{status}\nContent-Length: {}\n{headers}", body.len()), body)
    }

    pub(super) fn cut_after(mut self, length: usize) -> Self {
        self.body.truncate(length);
        self
    }

    /// It then stays silent until the client goes.
    pub(super) fn hanging(self) -> Self {
        Self { hangs: true, ..self }
    }
}

impl Mock {
    /// `answer` gets the request's number, from 0, and where its range begins.
    pub(super) fn start(answer: impl Fn(usize, Option<usize>) -> Reply + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self {
            url: format!("http://{}/web.img", listener.local_addr().unwrap()),
            ranges: Arc::default(),
        };
        let ranges = mock.ranges.clone();
        thread::spawn(move || {
            for (number, mut client) in listener.incoming().flatten().enumerate() {
                let lines =
                    BufReader::new(&client).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
                let from = lines
                    .filter_map(|line| line.strip_prefix("range: bytes=")?.strip_suffix('-')?.parse().ok())
                    .last();
                ranges.lock().push(from);
                let Reply { head, body, hangs } = answer(number, from);
                thread::spawn(move || {
                    client.write_all(&[head.as_bytes(), &body].concat())?;
                    if hangs { client.read(&mut [0]) } else { Ok(0) }
                });
            }
        });
        mock
    }

    /// Where each request so far asked to begin.
    pub(super) fn ranges(&self) -> Vec<Option<usize>> {
        self.ranges.lock().clone()
    }
}
