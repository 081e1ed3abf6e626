//! How long each analysis takes with many images.

use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Instant,
};

use blockferry_integration::{BLOCK, Port};
use blockferry_model::{block::bytes_in, units::size};

use super::{
    client::{self, Client},
    lineage::Lineage,
    manifest::Manifest,
};
use crate::{
    bench::Bench,
    report::{self, median},
};

const LIMIT_SECONDS: f64 = 2.0;
const RUNS: usize = 3;
const REPLACED: f64 = 0.04;
const SITES: usize = 10;

pub(crate) fn run(bench: &Bench) {
    // Both shrink by the root, so that the work shrinks by the scale.
    let shrunk = |full: f64| (full * bench.options.scale.sqrt()) as usize;
    let (count, blocks) = (shrunk(1000.0).max(20), shrunk(1e9).div_ceil(BLOCK) as u64);
    let (lab, port) = (bench.lab(), Port::reserve());
    let tracker = lab.tracker().args(["--http", &port.address().to_string()]).start();
    let client = Client::connect(&tracker.url());
    let sites: Vec<_> = (0..SITES).map(|site| client::library(&format!("site-{site}"))).collect();
    sites.iter().for_each(|site| client.attend(site));
    let (mut lineage, mut images) = (Lineage::new(blocks), Vec::new());
    for image in 0..count {
        match image {
            0 => {}
            _ if image % 10 == 0 => lineage.derive_from_any(REPLACED),
            _ => drop(lineage.derive(image - 1, REPLACED)),
        }
        let manifest = Manifest::of(lineage.content(image));
        client.announce(&sites[image / 10 % SITES], &manifest);
        images.push(manifest.root.image().to_string());
        if (image + 1) % 100 == 0 {
            eprintln!("analyses: {} images", image + 1);
        }
    }

    let (site, few) = (lab.site("reader", &tracker.url()), &images[..count / 10]);
    // There is no limit on printing every row, nor on a tree of more than a tenth of the images.
    let commands: [(&str, &[String], f64); 12] = [
        ("tracker matrix", &[], LIMIT_SECONDS),
        ("tracker matrix --json --limit 1000", &[], LIMIT_SECONDS),
        ("tracker matrix --json", &[], f64::INFINITY),
        ("tracker matrix --pairs", &[], LIMIT_SECONDS),
        ("tracker matrix --pairs --json", &[], f64::INFINITY),
        ("tracker evolution", &images, LIMIT_SECONDS),
        ("tracker place", &images[count - 1..], LIMIT_SECONDS),
        ("tracker forecast", &[], LIMIT_SECONDS),
        ("tracker tree", few, LIMIT_SECONDS),
        ("tracker tree", &[], f64::INFINITY),
        ("tracker tree --by content", &[], f64::INFINITY),
        ("agent tree --dry-run", few, LIMIT_SECONDS),
    ];
    let mut rows = Vec::new();
    let mut measure = |what: String, named: usize, limit: f64, once: &dyn Fn() -> (f64, usize)| {
        let runs = [(); RUNS].map(|()| once());
        let seconds = median(runs.map(|run| run.0));
        // A scaled run only shows that this works, and may share its machine.
        let holds = seconds < limit || bench.options.scale < 1.0;
        bench.check(holds, format!("{what} takes {}", report::seconds(seconds)));
        let named = if named == 0 { report::NONE.into() } else { named.to_string() };
        rows.push(vec![what, named, size(runs[0].1 as u64), report::seconds(seconds)]);
    };
    for (line, named, limit) in commands {
        let words = line.split(' ').skip(1);
        let command =
            if line.starts_with("agent") { site.agent(words) } else { site.tracker(words) }.args(named);
        measure(format!("`{line}`"), named.len(), limit, &|| {
            let outcome = command.succeeds();
            (outcome.elapsed.as_secs_f64(), outcome.stdout.len())
        });
    }
    // The tracker keeps the last page's figures, so another is asked for in between.
    let page = || [fetch(&port, "/?page=2&by=content"), fetch(&port, "/")][1];
    measure("the web page".into(), 0, LIMIT_SECONDS, &page);

    let method = format!(
        "{count} made-up images of {} at {SITES} sites, in {} clusters. Each replaces 4% of the one before, or every \
         tenth of any earlier one, in runs of about 1 MB. A time is the median of {RUNS} runs of the whole command.",
        size(bytes_in(blocks)),
        client.matrix_size().0,
    );
    report::heading("Analyses", &method);
    report::table(&["command", "images named", ">output", ">>time"], rows);
}

/// How long a page takes, and its length.
fn fetch(port: &Port, path: &str) -> (f64, usize) {
    let (start, mut reply) = (Instant::now(), String::new());
    let fetched = TcpStream::connect(port.address()).and_then(|mut socket| {
        write!(socket, "GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
        socket.read_to_string(&mut reply)
    });
    assert!(fetched.is_ok() && reply.starts_with("HTTP/1.1 200"), "the page is not served: {reply:.200}");
    (start.elapsed().as_secs_f64(), reply.len())
}
