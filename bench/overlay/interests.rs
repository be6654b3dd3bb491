//! Who subscribes to what, and how often each topic is published to.

use fastrand::Rng;

/// How many topics there are. The name of a topic is its number.
pub const TOPICS: usize = 5000;
/// How many topics each subscriber has.
const SUBSCRIPTIONS: usize = 50;

/// How alike the subscribers' interests are. The topics are divided into `buckets`, and a subscriber takes
/// equally many topics from each of `chosen` random buckets.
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
    /// Picks the topics of one subscriber.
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
    /// The topics, from the most to the least often published.
    ranked: Vec<usize>,
    /// For each rank, the sum of the weights up to that rank.
    sums: Vec<f64>,
}

impl Rates {
    /// Ranks the topics at random. The first is one of `subscribed`, since it may get nearly all publishes.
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

    /// Picks the topic of one publish.
    pub fn draw(&self, random: &mut Rng) -> usize {
        let point = random.f64() * self.sums[TOPICS - 1];
        self.ranked[self.sums.partition_point(|sum| *sum < point)]
    }
}
