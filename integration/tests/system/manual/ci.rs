//! Runs the jobs of the manual's pipelines as their systems would, one at a time.

use std::{collections::HashMap, fs};

use blockferry_integration::{Lab, Outcome, Program, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{block, install, page, shell};
use crate::fleet::Fleet;

pub(super) struct System {
    heading: &'static str,
    /// The variables that hold the number of the run, and the commit.
    variables: [&'static str; 2],
    /// The keys that a job stands under.
    jobs: &'static [&'static str],
}

pub(super) const GITHUB: System =
    System { heading: "GitHub Actions", variables: ["GITHUB_RUN_NUMBER", "GITHUB_SHA"], jobs: &["jobs"] };
pub(super) const GITLAB: System =
    System { heading: "GitLab CI", variables: ["CI_PIPELINE_IID", "CI_COMMIT_SHA"], jobs: &[] };

pub(super) struct Pipeline<'a> {
    lab: &'a Lab,
    runner: Program,
    text: String,
    jobs: &'static [&'static str],
    /// What GitHub's expressions stand for, such as `needs.build.outputs.image`.
    context: HashMap<String, String>,
    /// GitLab's artifacts.
    artifacts: HashMap<String, Vec<u8>>,
}

impl System {
    pub(super) fn pipeline<'a>(&self, lab: &'a Lab, runner: Program, number: usize) -> Pipeline<'a> {
        let runner =
            runner.env(self.variables[0], number.to_string()).env(self.variables[1], format!("abc{number}"));
        let text = block(&page("docs/pipelines.md"), self.heading).1.into();
        Pipeline { lab, runner, text, jobs: self.jobs, context: HashMap::new(), artifacts: HashMap::new() }
    }
}

/// What stands under a key of a YAML mapping, moved to the left margin.
fn under(text: &str, key: &str) -> String {
    let after = text.lines().skip_while(|line| line.strip_suffix(':') != Some(key)).skip(1);
    after.map_while(|line| line.strip_prefix("  ")).map(|line| format!("{line}\n")).collect()
}

fn pairs(mapping: &str) -> impl Iterator<Item = (&str, &str)> {
    mapping.lines().filter_map(|line| line.split_once(": "))
}

/// The shell lines of a list of steps.
fn script(steps: &str) -> String {
    let lines = steps.lines().map(|line| line[2..].trim_start_matches("run: "));
    let is_code = |line: &&str| *line != "|" && !line.starts_with("uses: ") && !line.starts_with("id: ");
    lines.filter(is_code).map(|line| format!("{line}\n")).collect()
}

impl Pipeline<'_> {
    pub(super) fn job(&mut self, name: &str) -> Outcome {
        let job = under(&self.jobs.iter().fold(self.text.clone(), |text, key| under(&text, key)), name);
        let outputs = self.lab.path("outputs");
        fs::write(&outputs, "").unwrap();
        self.artifacts.iter().for_each(|(path, bytes)| fs::write(self.lab.path(path), bytes).unwrap());
        let mut runner = self.runner.clone().env("GITHUB_OUTPUT", &outputs);
        for (variable, expression) in pairs(&under(&job, "env")) {
            runner = runner.env(variable, self.value(expression));
        }
        let steps = [
            under(&under(&self.text, "default"), "before_script"),
            under(&job, "script"),
            under(&job, "steps"),
        ];
        let outcome = runner.args([script(&steps.concat())]).run();
        if !outcome.status.success() {
            return outcome;
        }

        let step = pairs(&steps[2]).find(|pair| pair.0 == "- id").map_or("", |pair| pair.1);
        for (key, value) in
            fs::read_to_string(outputs).unwrap().lines().filter_map(|line| line.split_once('='))
        {
            self.context.insert(format!("steps.{step}.outputs.{key}"), value.into());
        }
        for (key, expression) in pairs(&under(&job, "outputs")) {
            self.context.insert(format!("needs.{name}.outputs.{key}"), self.value(expression));
        }
        for (_, path) in pairs(&under(&job, "artifacts")) {
            let path = path.trim_matches(['[', ']']);
            self.artifacts.insert(path.into(), fs::read(self.lab.path(path)).unwrap());
        }
        outcome
    }

    fn value(&self, expression: &str) -> String {
        self.context[expression.trim_matches(['$', '{', '}', ' '])].clone()
    }
}

fn runner(fleet: &Fleet, name: &str) -> Program {
    shell(&fleet.lab).env("FERRY_TRACKER", fleet.tracker.url()).env("XDG_DATA_HOME", fleet.lab.path(name))
}

#[test]
fn a_late_promotion_promotes_the_image_of_its_own_run() {
    for system in [GITHUB, GITLAB] {
        let fleet = Fleet::new();
        let _staging = fleet.served("staging");
        let [mut first, _] = [1, 2].map(|number| {
            fleet.lab.disk(&format!("build-{number}"), &disk::noise(number as u64, 9000));
            install(&fleet.lab, "../build-disk.sh", &format!("cp build-{number} disk.img"));
            let mut pipeline = system.pipeline(&fleet.lab, runner(&fleet, "runner"), number);
            pipeline.job("build").succeeded();
            pipeline
        });
        first.job("promote").succeeded();
        disk::assert_same(&fleet.production.library().join("tags/web:stable"), &fleet.lab.path("build-1"));
    }
}

#[test]
fn gitlabs_job_outlasts_a_site_that_is_away_with_one_build_and_repeats_no_other_failure() {
    let fleet = Fleet::new();
    let (lab, (staging, mut daemon)) = (&fleet.lab, fleet.served("staging"));
    daemon.terminate();
    wait_until("staging to go", || fleet.tracker.log().contains("a daemon has gone"));
    install(lab, "../build-disk.sh", "head -c 9000 /dev/urandom > disk.img; echo built >> builds");
    install(lab, "sleep", "touch paused; until [ -e back ]; do PATH=${PATH#*:} sleep 0.05; done");
    let mut pipeline = GITLAB.pipeline(lab, runner(&fleet, "runner"), 1);
    std::thread::scope(|threads| {
        let job = threads.spawn(|| pipeline.job("build"));
        wait_until("the job to pause", || lab.path("paused").exists() || job.is_finished());
        daemon.restart();
        fs::write(lab.path("back"), "").unwrap();
        job.join().unwrap().succeeded();
    });
    assert_eq!(fs::read_to_string(lab.path("builds")).unwrap(), "built\n");
    disk::assert_same(&staging.library().join("tags/web:staging"), &lab.path("disk.img"));

    fs::remove_file(lab.path("paused")).unwrap();
    install(lab, "../build-disk.sh", "rm disk.img");
    pipeline.job("build").failed(Kind::NotFound);
    assert!(!lab.path("paused").exists());
}
