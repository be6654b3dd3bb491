//! Who subscribes to what, and how often each topic is published to.

use fastrand::Rng;

pub const TOPICS: usize = 5000;
const SUBSCRIPTIONS: usize = 50;

/// The topics are divided into `buckets`, and a subscriber takes equally many from `chosen` of them.
pub struct Pattern {
    pub name: &'static str,
    buckets: usize,
    chosen: usize,
}

pub const PATTERNS: [Pattern; 3] = [
    Pattern { name: "random", buckets: 1, chosen: 1 },
    Pattern { name: "low correlation", buckets: 100, chosen: 5 },
    Pattern { name: "high correlation", buckets: 100, chosen: 2 },
];

impl Pattern {
    pub fn draw(&self, random: &mut Rng) -> Vec<usize> {
        let size = TOPICS / self.buckets;
        let buckets = random.choose_multiple(0..self.buckets, self.chosen);
        let from =
            |bucket| random.choose_multiple(bucket * size..(bucket + 1) * size, SUBSCRIPTIONS / self.chosen);
        buckets.into_iter().flat_map(from).collect()
    }
}

/// A power law: the topic of rank `r` has a rate in proportion to `r` to the power of `-skew`.
pub struct Rates {
    ranked: Vec<usize>,
    /// The weight of all up to each rank.
    sums: Vec<f64>,
}

impl Rates {
    /// The hottest topic is one of `subscribed`, since it may get nearly all publishes.
    pub fn new(skew: f64, subscribed: &[usize], random: &mut Rng) -> Self {
        let hottest = *random.choice(subscribed).unwrap();
        let mut ranked = Vec::from_iter(0..TOPICS);
        ranked.swap(0, hottest);
        random.shuffle(&mut ranked[1..]);
        let sums = (1..=TOPICS).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-skew);
            Some(*sum)
        });
        Self { ranked, sums: sums.collect() }
    }

    pub fn draw(&self, random: &mut Rng) -> usize {
        let point = random.f64() * self.sums[TOPICS - 1];
        self.ranked[self.sums.partition_point(|sum| *sum < point)]
    }
}
