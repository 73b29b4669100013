//! The benchmark. docs/performance.md describes its method.

mod ingress;
mod latency;
mod load;
mod processor;
mod scale;
mod sides;

use clap::{Parser, ValueEnum};
use hookfold_kafka::Settings;
use hookfold_kafka::local::ClusterOptions;
use hookfold_tests::{Deployment, cluster_options, scratch, start_cluster};

const SEED: u64 = 1;
/// How many entities' deliveries are interleaved at a time.
const CONCURRENT_STORIES: usize = 20_000;

#[derive(Parser)]
#[command(name = "bench/run")]
struct Args {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// End with the ratios as one line of JSON
    #[arg(long)]
    json: bool,
    /// How many interleaved runs each median is of
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// Multiplies every size, for a quick look
    #[arg(long, default_value_t = 1.0)]
    size: f64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Processor,
    Ingress,
    Latency,
    Scale,
}

struct Bench {
    args: Args,
    kafka: Settings,
    /// Each figure's value in each run.
    samples: Vec<(String, Vec<f64>)>,
    ratios: Vec<(&'static str, f64)>,
}

impl Bench {
    fn sized(&self, count: u64) -> u64 {
        (count as f64 * self.args.size) as u64
    }

    /// New topics, for which hookfold is configured with the commit interval that the peer gets too.
    fn deployment(&self, prefix: &str, commit_ms: u32) -> Deployment {
        let extra = format!("[processor]\ncommit_interval = '{commit_ms}ms'");
        let deployment = Deployment::on(self.kafka.clone(), prefix, &extra);
        deployment.create_topics();
        deployment
    }

    fn note(&mut self, side: &str, figure: &str, value: f64) {
        let name = format!("{side}: {figure}");
        eprintln!("  {name} {value:.0}");
        match self.samples.iter_mut().find(|(known, _)| *known == name) {
            Some((_, values)) => values.push(value),
            None => self.samples.push((name, vec![value])),
        }
    }

    /// Notes one median over another. Each is named by its side and figure.
    fn ratio(&mut self, name: &'static str, above: (&str, &str), below: (&str, &str)) {
        let [above, below] = [above, below].map(|(side, figure)| {
            let name = format!("{side}: {figure}");
            median(&self.samples.iter().find(|(known, _)| *known == name).expect("it was noted").1)
        });
        self.ratios.push((name, above / below));
    }
}

fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
}

fn main() {
    let args = Args::parse();
    let java_options = ["-Xms1g", "-Xmx1g", "-XX:+UseParallelGC"].map(String::from).to_vec();
    let cluster = start_cluster(ClusterOptions { java_options, ..cluster_options("kafka", 1) });
    let kafka = Settings { replication_factor: 1, ..Settings::new(&cluster.brokers()) };
    let mut bench = Bench { args, kafka, samples: Vec::new(), ratios: Vec::new() };

    for (part, run) in [
        (Part::Processor, processor::compare as fn(&mut Bench)),
        (Part::Ingress, ingress::compare),
        (Part::Latency, latency::compare),
        (Part::Scale, scale::compare),
    ] {
        if bench.args.parts.is_empty() || bench.args.parts.contains(&part) {
            run(&mut bench);
        }
    }
    drop(cluster);
    // The topics take gigabytes.
    scratch("kafka");

    println!("{:52} {:>9}  runs", "", "median");
    for (name, values) in &bench.samples {
        println!("{name:52} {:9.0}  {values:.0?}", median(values));
    }
    for (name, ratio) in &bench.ratios {
        println!("{name:52} {ratio:9.2}");
    }
    if bench.args.json {
        let ratios = bench.ratios.iter().map(|(name, ratio)| (*name, (ratio * 100.0).round() / 100.0));
        println!("{}", serde_json::Value::from_iter(ratios));
    }
}
