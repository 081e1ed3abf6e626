//! Shows how long work is going: bars on a terminal, and a plain line now and then in a log.

use std::{
    collections::HashMap,
    io::IsTerminal,
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_common::cli::Notice;
use blockferry_library::scan::Scanned;
use blockferry_model::{
    delivery::Progress,
    image::Status,
    names::{SiteName, printable},
    units::size,
};
use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

const FIRST_LINE_AFTER: Duration = Duration::from_secs(2);
const LINE_EVERY: Duration = Duration::from_secs(5);

enum Row {
    Bar(ProgressBar),
    Lines { due: Instant },
}

/// Its bars are cleared when it is dropped.
#[derive(Default)]
pub(super) struct Display {
    bars: MultiProgress,
    rows: Mutex<HashMap<String, Row>>,
}

impl Display {
    pub(super) fn transfer(&self, site: &SiteName, progress: Progress) {
        let Progress { status, data, missing, arrived, checked, .. } = progress;
        if data == 0 && status == Status::InProgress {
            let text = format!("{status}, waiting for a plan, or for an earlier push of the same blocks");
            return self.show(site.as_str(), Some(0.0), text);
        }
        // Receiving and checking overlap, so the bar follows whichever is behind.
        let share = |done, all: u64| if all == 0 { 1.0 } else { done as f64 / all as f64 };
        self.show(site.as_str(), Some(share(arrived, missing).min(share(checked, data))), in_words(progress));
    }

    pub(super) fn hook(&self, site: &SiteName) {
        self.show(site.as_str(), Some(1.0), "its --on-available command is running".into());
    }

    /// Shows which of several files is being written.
    pub(super) fn writing(&self, name: &str, done: usize, all: usize) {
        let text = format!("{}, {} of {all}", printable(name), done + 1);
        self.show("writing", Some(done as f64 / all as f64), text);
    }

    /// Shows work on so many bytes.
    pub(super) fn working(&self, what: &str, done: u64, all: u64) {
        self.show(what, Some(done as f64 / all.max(1) as f64), format!("{} of {}", size(done), size(all)));
    }

    pub(super) fn downloading(&self, done: u64, all: Option<u64>) {
        let text = size(done) + &all.map_or(String::new(), |all| format!(" of {}", size(all)));
        self.show("downloading", all.map(|all| done as f64 / all.max(1) as f64), text);
    }

    /// Runs a scan, and shows how much it has read.
    pub(super) async fn scanning<T, F: Future<Output = T>>(
        what: &str,
        scanned: Scanned,
        scan: impl FnOnce(Arc<Scanned>) -> F,
    ) -> T {
        let (display, scanned) = (Self::default(), Arc::new(scanned));
        let mut scan = std::pin::pin!(scan(scanned.clone()));
        loop {
            match tokio::time::timeout(Duration::from_millis(100), &mut scan).await {
                Ok(done) => return done,
                Err(_) => display.show(&printable(what), None, format!("scanned {}", size(scanned.bytes()))),
            }
        }
    }

    fn show(&self, label: &str, done: Option<f64>, text: String) {
        let mut rows = self.rows.lock();
        match rows.entry(label.into()).or_insert_with(|| self.new_row(label, done.is_some())) {
            Row::Bar(bar) => {
                bar.set_position((done.unwrap_or_default() * 1000.0) as u64);
                bar.set_message(text);
            }
            Row::Lines { due } if *due <= Instant::now() => {
                *due = Instant::now() + LINE_EVERY;
                let percent = done.map_or(String::new(), |done| format!("{:.0}%, ", done * 100.0));
                Notice::Progress.tell(&format!("{label}: {percent}{text}"));
            }
            Row::Lines { .. } => {}
        }
    }

    fn new_row(&self, label: &str, bounded: bool) -> Row {
        if !std::io::stderr().is_terminal() {
            return Row::Lines { due: Instant::now() + FIRST_LINE_AFTER };
        }
        let template = if bounded {
            "{prefix} [{bar:20}] {percent:>3}% {wide_msg}"
        } else {
            "{prefix} {spinner} {wide_msg}"
        };
        let style =
            ProgressStyle::with_template(template).expect("the template is valid").progress_chars("=> ");
        let bar = ProgressBar::new(1000).with_style(style).with_prefix(label.to_owned());
        Row::Bar(self.bars.add(bar.with_finish(ProgressFinish::AndClear)))
    }
}

fn in_words(Progress { status, data, missing, patched, arrived, checked }: Progress) -> String {
    let part = |what, done, all| format!(", {what} {} of {}", size(done), size(all));
    let patching = (arrived < patched && patched < missing).then(|| part("patching", patched, missing));
    let (received, checked) = (part("received", arrived, missing), part("checked", checked, data));
    format!("{status}{}{received}{checked}", patching.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patching_is_shown_while_it_is_ahead_of_what_has_arrived_and_not_done() {
        let shown = |patched| in_words(Progress { missing: 9, patched, arrived: 3, ..Progress::default() });
        assert!(shown(4).contains(&format!(", patching {} of {}, received", size(4), size(9))));
        assert_eq!([0, 3, 9].map(|patched| shown(patched).contains("patching")), [false; 3]);
    }
}
