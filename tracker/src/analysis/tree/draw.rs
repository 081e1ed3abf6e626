//! Draws cladograms as text, DOT and Newick.

use super::linkage::{Distance, Forest};

/// Text indents this often. Past that, a branch that forks again stays in its column.
const DEEPEST_INDENT: usize = 12;

pub(crate) struct Drawing<'a> {
    pub(crate) forest: &'a Forest,
    /// One for each image.
    pub(crate) labels: &'a [String],
    /// Puts a distance in words.
    pub(crate) apart: &'a dyn Fn(Distance) -> String,
}

impl Drawing<'_> {
    pub(crate) fn text(&self) -> String {
        let mut text = String::new();
        for &root in &self.forest.roots {
            // A node, what stands before it on its line, and what stands before its branches on theirs.
            let mut waiting = vec![(root, String::new(), String::new())];
            while let Some((node, lead, indent)) = waiting.pop() {
                let Some((join, [first, second])) = self.forest.fork(node) else {
                    text += &format!("{lead}{}\n", self.labels[node]);
                    continue;
                };
                text += &format!("{lead}● {}\n", (self.apart)(join.distance));
                if indent.chars().count() >= 3 * DEEPEST_INDENT && self.forest.fork(second).is_some() {
                    waiting.push((second, indent.clone(), indent.clone()));
                } else {
                    waiting.push((second, format!("{indent}└─ "), format!("{indent}   ")));
                }
                waiting.push((first, format!("{indent}├─ "), format!("{indent}│  ")));
            }
            text.push('\n');
        }
        text
    }

    pub(crate) fn dot(&self) -> String {
        // Graphviz reads escapes such as \N, and entities such as &lt;, even between quotes.
        let quoted = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
        let mut dot = String::from("digraph tree {\n  rankdir=LR;\n  edge [arrowhead=none];\n");
        for node in self.forest.roots.iter().flat_map(|&root| self.forest.walk(root)) {
            dot += &match self.forest.fork(node) {
                None => format!("  n{node} [shape=box, label=\"{}\"];\n", quoted(&self.labels[node])),
                Some((join, [first, second])) => format!(
                    "  n{node} [shape=plaintext, label=\"{}\"];\n  n{node} -> n{first};\n  n{node} -> n{second};\n",
                    quoted(&(self.apart)(join.distance))
                ),
            };
        }
        dot + "}\n"
    }

    /// One tree a line. The path between two images is as long as the distance at which they meet.
    pub(crate) fn newick(&self) -> String {
        enum Step {
            Node(usize),
            Text(String),
        }
        let mut newick = String::new();
        let trees = self.forest.roots.iter().rev();
        let mut waiting: Vec<_> =
            trees.flat_map(|&root| [Step::Text(";\n".into()), Step::Node(root)]).collect();
        while let Some(step) = waiting.pop() {
            match step {
                Step::Text(text) => newick += &text,
                Step::Node(node) => match self.forest.fork(node) {
                    None => newick += &format!("'{}'", self.labels[node].replace('\'', "''")),
                    Some((join, [first, second])) => {
                        newick.push('(');
                        for (branch, end) in [(second, ')'), (first, ',')] {
                            let length = join.distance.differing.saturating_sub(self.forest.height(branch));
                            waiting.extend([
                                Step::Text(format!(":{}{end}", length as f64 / 2.0)),
                                Step::Node(branch),
                            ]);
                        }
                    }
                },
            }
        }
        newick
    }
}

#[cfg(test)]
mod tests {
    use super::{super::linkage::Join, *};

    fn drawn(labels: &[String], joins: &[([usize; 2], u64)], draw: fn(&Drawing) -> String) -> String {
        let join =
            |&(closest, differing): &_| Join { closest, distance: Distance { differing, either: 100 } };
        let forest = Forest::new(labels.len(), &joins.iter().map(join).collect::<Vec<_>>()).unwrap();
        draw(&Drawing { forest: &forest, labels, apart: &|distance| distance.differing.to_string() })
    }

    #[test]
    fn each_form_shows_the_same_trees_and_keeps_names_as_text() {
        let labels = ["a", "b's (1);", "alone", r#"c"\N&lt;"#].map(String::from);
        let joins = [([0, 1], 3), ([1, 3], 10)];
        assert_eq!(
            drawn(&labels, &joins, |drawing| drawing.text()),
            "● 10\n├─ c\"\\N&lt;\n└─ ● 3\n   ├─ a\n   └─ b's (1);\n\nalone\n\n"
        );
        assert_eq!(
            drawn(&labels, &joins, |drawing| drawing.newick()),
            "('c\"\\N&lt;':5,('a':1.5,'b''s (1);':1.5):3.5);\n'alone';\n"
        );
        let dot = drawn(&labels, &joins, |drawing| drawing.dot());
        assert!(dot.contains(r#"n3 [shape=box, label="c\"\\N&amp;lt;"];"#), "{dot}");
        let edges: Vec<_> = dot.lines().filter(|line| line.contains("->")).map(str::trim).collect();
        assert_eq!(edges, ["n5 -> n3;", "n5 -> n4;", "n4 -> n0;", "n4 -> n1;"]);
    }

    #[test]
    fn a_long_line_of_releases_fits_a_terminal() {
        let labels: Vec<_> = (0..1000).map(|release| format!("release-{release}")).collect();
        let joins: Vec<_> = (1..1000).map(|release| ([release - 1, release], release as u64)).collect();
        let text = drawn(&labels, &joins, |drawing| drawing.text());
        assert_eq!(text.matches("release-").count(), 1000);
        assert!(text.lines().all(|line| line.chars().count() < 60));
    }
}
