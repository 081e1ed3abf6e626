//! Draws the releases as bars: bytes on the left, time on the right.
//!
//! A page's theme need not be the system's, so there is no background, and every colour reads on both
//! white and black.

use blockferry_model::units::size;

use crate::{comparison::Row, peers::Cost, report, tool::Tool};

const INK: &str = "#7a828c";
const SERIES: [(&str, &str, &[Tool]); 4] = [
    ("Blockferry", "#1f6feb", &[Tool::Blockferry]),
    ("Blockferry, no history", "#6cb6ff", &[Tool::NoHistory]),
    ("rsync, at its best", "#d9822b", &Tool::RSYNC),
    ("casync, at its best", "#9aa2ab", &Tool::CASYNC),
];

const WIDTH: usize = 880;
const TOP: usize = 68;
const BAR: usize = 14;
const ROW: usize = BAR * SERIES.len() + 16;
const LONGEST_BAR: f64 = 290.0;

struct Panel {
    left: usize,
    title: String,
    figure: fn(&Cost) -> Option<f64>,
    show: fn(f64) -> String,
}

pub(crate) fn draw(rows: &[Row], link: &str) -> String {
    let height = TOP + ROW * rows.len();
    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="system-ui, sans-serif" font-size="12" fill="{INK}">"#
        ),
        "<title>Bytes and time to deliver a disk, by tool. Shorter is better.</title>".into(),
    ];
    for (left, (name, colour, _)) in (150..).step_by(180).zip(SERIES) {
        svg.push(format!(r#"<rect x="{left}" y="8" width="12" height="12" rx="2" fill="{colour}"/>"#));
        svg.push(format!(r#"<text x="{}" y="18">{name}</text>"#, left + 18));
    }
    for (top, row) in (TOP..).step_by(ROW).zip(rows) {
        let label = r#"x="138" text-anchor="end""#;
        svg.push(format!(
            r#"<text {label} y="{}" font-size="14" font-weight="600">{}</text>"#,
            top + 24,
            row.disk
        ));
        svg.push(format!(r#"<text {label} y="{}">onto {}</text>"#, top + 40, row.held));
    }
    let panels = [
        Panel {
            left: 150,
            title: "Bytes on the wire".into(),
            figure: Cost::bytes,
            show: |bytes| size(bytes as u64),
        },
        Panel { left: 530, title: format!("Time at {link}"), figure: Cost::seconds, show: report::seconds },
    ];
    svg.extend(panels.iter().flat_map(|panel| bars(panel, rows)));
    svg.join("\n") + "\n</svg>\n"
}

fn bars(Panel { left, title, figure, show }: &Panel, rows: &[Row]) -> Vec<String> {
    let best = |row: &Row, tools: &[Tool]| row.best(|tool| tools.contains(&tool), *figure);
    let largest =
        rows.iter().flat_map(|row| SERIES.map(|series| best(row, series.2))).flatten().fold(0.0, f64::max);
    let mut svg =
        vec![format!(r#"<text x="{left}" y="{}" font-size="14" font-weight="600">{title}</text>"#, TOP - 14)];
    for (top, row) in (TOP..).step_by(ROW).zip(rows) {
        for (top, (_, colour, tools)) in (top..).step_by(BAR).zip(SERIES) {
            let Some(value) = best(row, tools) else { continue };
            let (length, height) = ((value / largest * LONGEST_BAR).max(1.0), BAR - 2);
            svg.push(format!(
                r#"<rect x="{left}" y="{top}" width="{length:.1}" height="{height}" fill="{colour}"/>"#
            ));
            let (x, y) = (*left as f64 + length + 5.0, top + BAR - 4);
            svg.push(format!(r#"<text x="{x:.1}" y="{y}" font-size="11">{}</text>"#, show(value)));
        }
    }
    svg
}
